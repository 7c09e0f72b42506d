"""Execute the notebooks: ``python -m notebooks [--write] [NAME ...]``."""

import argparse
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, write: bool) -> None:
    began = time.perf_counter()
    notebook = nbformat.read(path, as_version=4)
    # An empty folder shows that a notebook needs no file, and takes those that it writes.
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        client = NotebookClient(notebook, timeout=600, record_timing=False, resources=resources)
        client.km = client.create_kernel_manager()
        if os.name == "posix":  # talk to the kernel through files, and open no port
            client.km.transport, client.km.ip = "ipc", f"{folder}/kernel"
        client.execute()
    if write:
        for cell in notebook.cells:  # progress bars and warnings would name local paths
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m notebooks", description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of file names; by default all")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()
    paths = sorted(Path(__file__).parent.glob("*.ipynb"))
    chosen = [path for path in paths if any(name in path.name for name in arguments.names or [""])]
    if not chosen:
        parser.error(f"no notebook matches; there are {', '.join(path.name for path in paths)}")
    # The times that a notebook stores are true only if it ran alone.
    with ProcessPoolExecutor(1 if arguments.write else None) as pool:
        list(pool.map(execute, chosen, [arguments.write] * len(chosen)))


if __name__ == "__main__":
    main()
