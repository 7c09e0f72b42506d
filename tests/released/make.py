"""Make a release's files with the code of its commit, which is taken from git.

Run ``python -m tests.released.make COMMIT`` in the repository. The files stand for what users
have saved, so it never replaces one.
"""

import enum
import importlib
import inspect
import io
import json
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

from tests.released.records import attributes, flags, is_ours, parameters, record

HERE = Path(__file__).resolve().with_name(sys.argv[1] if __name__ == "__main__" else "none")
CASES = {"f93f9a2": "cases", "1cd37c4": "kinds"}
FILES = ("interface.json", "models.zip", "pickles.zip", "checkpoints.zip")
MODULES = ("", ".prox", ".losses", ".decomposition", ".io", ".estimators", ".plot", ".cli")
BASES = ("Constraint", "Loss", "CPTensor", "TuckerTensor", "BaseEstimator", "ValueError")
# The start and the sweep after which a fit is stopped, where that is not the first start's third.
STOPS = {f"{kind}_second_start": (2, 3) for kind in ("cp", "coupled", "parafac2", "tucker")}
STOPS |= {"second_of_3_starts": (2, 3), "last_of_2_starts_kl": (2, 3), "sparse_kl_opened": (1, 30)}
# Fits that end by themselves, with the options in which they differ from the call that resumes.
ENDS = {
    "finished": {},
    "finished_3_starts": {},
    "finished_at_max_iter": {},
    "max_iter_raised": {"n_iter_max": 3},
    "max_time_lifted": {"max_time": 0},
} | {f"finished_{kind}": {} for kind in ("cp", "coupled", "parafac2", "tucker")}


def use_release(folder):
    command = ["git", "archive", HERE.name, "aoadmm"]
    tar = subprocess.run(command, cwd=HERE.parents[2], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
        archive.extractall(folder, filter="data")
    sys.path.insert(0, str(folder))
    assert Path(importlib.import_module("aoadmm").__file__).is_relative_to(folder)


def write(kind, files, index):
    with zipfile.ZipFile(HERE / f"{kind}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (files | {"index.json": json.dumps(index)}).items():
            archive.writestr(name, content)


def models(cases, folder):
    import aoadmm

    files, index = {}, {}
    for name, model in cases.saved_models().items():
        model.save(folder / "model.npz")
        files[f"{name}.npz"] = (folder / "model.npz").read_bytes()
        index[name] = {"record": plain(aoadmm.load(folder / "model.npz")), **uses(model)}
    write("models", files, index)


def plain(value):
    """Leave out what the private stand-ins for a user's own terms hold."""
    return without_private(record(value))


def without_private(entry):
    if isinstance(entry, list):
        return [without_private(item) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if entry.get("class") in ("AbsentConstraint", "AbsentLoss", "Function"):
        return {"hard": entry["hard"]} if "hard" in entry else {"positive": entry["positive"]}
    return {key: without_private(item) for key, item in entry.items()}


def uses(model):
    shares = getattr(model, "explained_variance", None)
    return {} if shares is None else {"explained_variance": shares.tolist()}


def pickles(cases, objects):
    import aoadmm

    index = {name: {"record": plain(value)} for name, value in objects.items()}
    factor = cases.uniform(9, cases.SHAPE[0], cases.RANK) * 4 - 1
    for name, value in objects.items():
        if isinstance(value, aoadmm.Factorization):
            index[name] |= uses(value)
        elif isinstance(value, aoadmm.prox.Constraint):
            index[name]["prox"] = (near := value.prox(factor, 0.5)).tolist()
            index[name]["value"] = float(value.value(near))
        elif isinstance(value, aoadmm.losses.Loss):
            index[name]["value"] = value.value(np.array([0.25, 1]), np.array([0.5, 2])).tolist()
        elif name.startswith("fitted") and hasattr(value, "transform"):
            index[name]["codes"] = value.transform(cases.MATRIX).tolist()
    write("pickles", {f"{name}.pickle": pickle.dumps(v) for name, v in objects.items()}, index)


def stopper(start, sweep):
    begun = []

    def callback(model):
        begun.extend([True] * (model.report.n_iter == 1))
        return (len(begun), model.report.n_iter) == (start, sweep)

    return callback


def checkpoints(cases, folder):
    files, index = {}, {}
    for name, call in cases.CHECKPOINTS.items():
        path, seen = folder / name, []
        stop = stopper(*STOPS.get(name, (1, 3)))

        def watch(model, seen=seen, stop=stop):
            return seen.append(model) or stop(model)

        model = call(checkpoint=path, **ENDS.get(name, {"callback": watch}))
        report = model.report if name in ENDS else seen[-1].report
        assert name.startswith("finished") or not report.converged, name
        files[f"{name}.npz"] = path.read_bytes()
        index[name] = {
            "n_iter": report.n_iter,
            "history": {key: getattr(report, key) for key in ("objective", "errors", "times")},
            "reached": call.objective(final := call(checkpoint=path)),
            "converged": final.report.converged,
        }
    write("checkpoints", files, index)


def described(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, enum.Enum):
        return {"members": {member.name: member.value for member in value}}
    ours = [cls for cls in value.__mro__ if is_ours(cls)]
    names = {name for cls in ours for name in vars(cls) if name[0] != "_"}
    methods = sorted(name for name in names if callable(getattr(value, name)))
    public = [cls.__name__ for cls in value.__mro__[1:] if cls.__name__ in BASES]
    found = {"bases": public, "methods": {n: parameters(getattr(value, n)) for n in methods}}
    return found | ({} if issubclass(value, Exception) else {"parameters": parameters(value)})


def interface(objects):
    from aoadmm import losses, prox

    names = {}
    for module in (importlib.import_module(f"aoadmm{suffix}") for suffix in MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                names[f"{module.__name__}.{name}"] = described(value)
    found = {
        "names": names,
        "attributes": {name: attributes(value) for name, value in objects.items()},
        "flags": flags(),
        "constraints": {name: cls.__name__ for name, cls in prox._base.REGISTRY.items()},
        "losses": {name: cls.__name__ for name, cls in losses._base.REGISTRY.items()},
    }
    # One line for each name keeps the file short enough to read.
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(item)}' for key, item in entries.items() if item)
        + "\n }"
        for part, entries in found.items()
    ]
    with open(HERE / "interface.json", "x") as file:
        file.write("{\n" + ",\n".join(parts) + "\n}\n")


def main():
    if present := [name for name in FILES if (HERE / name).exists()]:
        sys.exit(f"{', '.join(present)}: already made, and never replaced")
    warnings.simplefilter("ignore")
    HERE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        use_release(folder := Path(name))
        cases = importlib.import_module(f"tests.released.{CASES[HERE.name]}")
        objects = cases.pickled_objects(folder)
        interface(objects)
        pickles(cases, objects)
        models(cases, folder)
        checkpoints(cases, folder)


if __name__ == "__main__":
    main()
