"""Running a command, and turning its failures into one message."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from aoadmm.backend.arrays import double_precision
from aoadmm.cli import _commands
from aoadmm.cli._arguments import build_parser
from aoadmm.cli._blocks import parse
from aoadmm.cli._console import in_flags, tell
from aoadmm.cli._interrupt import end_at_once, handling
from aoadmm.cli._job import job_of
from aoadmm.cli._output import Output
from aoadmm.cli._score import score

# What the readers and the solver raise for input that they refuse. Anything else is a bug.
REFUSALS = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def _output(args: Namespace) -> Output | None:
    """A fit that prints for people keeps its results even if nobody has said where."""
    if args.out:
        return Output(args.out, args.force, args.command == "score")
    if args.command == "score" or args.json or args.no_save:
        return None
    try:
        return Output.unasked("+".join(args.blocks) or args.input[0])
    except OSError as error:
        tell(f"aoadmm: warning: the results will not be saved ({_cause(error)}); give --out DIR")
        return None


def _run(args: Namespace, output: Output | None) -> int:
    warned: list[str] = []

    def show_warning(message: Any, *place: Any, **more: Any) -> None:
        if (text := in_flags(message)) not in warned:
            warned.append(text)
            tell(f"aoadmm: warning: {text}")

    if output and output.asked_for:
        inputs = [
            x
            for own in args.blocks.values()
            for x in (*own.input, own.blank, own.absorbance, own.sample_sheet)
        ]
        output.check(list(filter(None, inputs)), getattr(args, "checkpoint", None))
    with warnings.catch_warnings(), double_precision(getattr(args, "backend", "numpy")):
        warnings.showwarning = show_warning
        if args.command == "score":
            return score(args, output, warned)
        job = job_of(args)
        try:
            return getattr(_commands, args.command)(job, args, output, warned)
        except (ValueError, FloatingPointError) as error:
            raise ValueError(f"{job.title}: {in_flags(error)}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory" * isinstance(error, MemoryError) or repr(error)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Examples
    --------
    >>> main("fit kinetic --rank 1 --max-iter 2 -q --no-save".split())  # doctest: +ELLIPSIS
    Data:           64 × 12 × 10 × 60 (measurement, emission, excitation, time), dense, ...
    0
    """
    args = parse(sys.argv[1:] if argv is None else argv)
    if args.command is None:
        build_parser().print_help(sys.stderr)
        return 2
    output = _output(args)
    try:
        with handling(end_at_once):
            return _run(args, output)
    except KeyboardInterrupt:
        tell("aoadmm: interrupted; nothing was saved")
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader has gone, as head does; Python would complain at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except REFUSALS as error:
        if os.environ.get("AOADMM_TRACEBACK"):
            raise
        tell(f"aoadmm: error: {_cause(error)}")
        return 1
    finally:
        if output:
            output.abandon()
