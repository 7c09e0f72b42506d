"""Running a command, and turning its failures into one message."""

import argparse
import json
import sys
from collections.abc import Sequence

from aoadmm._factorize import factorize
from aoadmm.backend.arrays import double_precision, to_backend
from aoadmm.io import read


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="aoadmm")
    fit = parser.add_subparsers(required=True).add_parser("fit")
    fit.add_argument("input")
    fit.add_argument("--rank", type=int, required=True)
    fit.add_argument("--non-negative", action="store_true")
    fit.add_argument("--backend", default="numpy")
    fit.add_argument("--device")
    fit.add_argument("--dtype", choices=["float32", "float64"])
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--max-iter", type=int, default=500)
    fit.add_argument("--json", action="store_true")
    args = parser.parse_args(argv)
    try:
        data = read(args.input)
        values = data.tensor.astype(args.dtype) if args.dtype else data.tensor
        with double_precision(args.backend):
            report = factorize(
                to_backend(values, args.backend, args.device),
                args.rank,
                constraints="non_negative" if args.non_negative else None,
                n_iter_max=args.max_iter,
                random_state=args.seed,
                verbose=True,
            ).report
    except (ValueError, OSError, ImportError) as error:
        print(f"aoadmm: error: {error}", file=sys.stderr)
        return 1
    summary = {
        "shape": data.shape,
        "rank": args.rank,
        "relative_error": report.errors[-1],
        "n_iter": report.n_iter,
        "converged": report.converged,
        "seconds": report.times[-1],
    }
    print(json.dumps(summary) if args.json else f"{data}\n{report}")
    return 0
