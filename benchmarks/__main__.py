"""Run benchmarks, and write their table and plots."""

import argparse
import dataclasses
import importlib
import json
import pkgutil
from pathlib import Path

import benchmarks
from benchmarks.harness import Options
from benchmarks.results import line, write_plots, write_table

PREFIX = "bench_"


def main() -> None:
    found = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    known = [name.removeprefix(PREFIX) for name in found if name.startswith(PREFIX)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes and one seed")
    parser.add_argument("--only", metavar="TEXT", help="only cases whose name contains TEXT")
    parser.add_argument("--device", help="cpu, cuda or mps; by default a GPU where one is found")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"), metavar="DIR")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(known):
        parser.error(f"unknown suite {', '.join(unknown)}; the known ones are {', '.join(known)}")
    args.out.mkdir(parents=True, exist_ok=True)
    for suite in args.suites or known:
        rows = []
        module = importlib.import_module(f"benchmarks.{PREFIX}{suite}")
        for row in module.run(Options(args.quick, args.device, args.only)):
            if args.quick:
                row.met = None
            print(line(row), flush=True)
            rows.append(row)
        text = json.dumps([dataclasses.asdict(row) for row in rows], default=lambda x: x.item())
        (args.out / f"{suite}.json").write_text(text)
        write_plots(rows, args.out)
    print(f"Wrote {write_table(args.out)}")


if __name__ == "__main__":
    main()
