"""From the flags to the data and the options of a fit."""

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.analysis.validation.validate import check_enough
from aoadmm.backend.arrays import to_backend
from aoadmm.cli._console import tell
from aoadmm.cli._kinds import Kind, kind_named
from aoadmm.cli._preparation import parse_mode
from aoadmm.cli._references import Table, table_of
from aoadmm.cli._source import Source, source_of, tell_notes
from aoadmm.cli._terms import SideFiles, parse_constraint, parse_modes
from aoadmm.inputs.arguments import GENERATED
from aoadmm.inputs.labels import describe_mode
from aoadmm.io import Dataset
from aoadmm.prox import NonNegative
from aoadmm.results.images import Image, asked_image
from aoadmm.results.saving.loading import load
from aoadmm.solver.options import Solver


@dataclass(frozen=True)
class Job:
    title: str
    kind: Kind
    sources: dict[str, Source]
    """By the names of their blocks. The only one of a model that has no blocks is named ``""``."""
    data: Dataset
    """All of them as one: the modes with their labels, and what there is to say of the data."""
    argument: Any
    """The first argument of the fit."""
    options: dict[str, Any]
    """For the fit, and for `select_rank`."""
    validated: int | None = None
    """The mode of the samples, if the model is to be validated."""
    references: tuple[Table, ...] = ()
    image: Image | None = None
    """The image that was asked for."""


def _image(text: str | None, kind: Kind, data: Dataset) -> Image | None:
    if text is None:
        return None
    if kind.ragged:
        raise ValueError("--image does not apply to PARAFAC2, whose slices keep their own rows")
    if match := re.fullmatch(r"(\d+) ?[x×] ?(\d+)", text):
        return asked_image(data.shape, data.mode_names, None, (int(match[1]), int(match[2])))
    return asked_image(data.shape, data.mode_names, parse_modes(text, data, "--image"), None)


def _start(args: Namespace, kind: Kind, data: Dataset, fixed: list[Any]) -> Any:
    if args.init is None or args.init in GENERATED:
        if fixed:
            raise ValueError("--fixed-modes needs the factors to keep: give --init MODEL.npz")
        return args.init
    model = load(args.init)
    if (own := kind_named(model._kind)).family is not kind.family:
        raise ValueError(
            f"{args.init} is a {own.title} model, so it cannot start a {kind.title} one"
        )
    return kind.start(model, args, data, fixed)


def _validated_mode(args: Namespace, kind: Kind, data: Dataset) -> int | None:
    mode = parse_mode(args.samples, data, "--samples")
    if not args.validate:
        if mode is not None:
            raise ValueError("--samples is the mode that --validate splits, which is not given")
        return None
    mode = kind.samples(data, mode)
    check_enough(data.shape[mode], describe_mode(mode, data.mode_names))
    return mode


def job_of(args: Namespace) -> Job:
    """Check what needs no data first, as reading may take long."""
    files, kind = SideFiles(), kind_named(args.kind)
    parsed: list[tuple[str | None, Any]] = [(None, NonNegative())] * args.non_negative
    parsed += (parse_constraint(text, files) for text in args.constraint)
    to_backend(np.zeros(1, np.float32), args.backend, args.device)
    sources = {}
    for name, own in args.blocks.items():
        own.ragged = kind.ragged
        sources[name], files = source_of(own, files), SideFiles()
    data, argument, options = kind.assembled(sources, args)
    typed = getattr(args, "fixed_modes", None)
    fixed = kind.modes(typed, data, "--fixed-modes") if typed else []
    options |= {
        "constraints": kind.constraints(parsed, data),
        "init": _start(args, kind, data, fixed),
        "fixed_modes": fixed or None,
        "n_init": args.n_init,
        "n_iter_max": args.max_iter,
        "tol": args.tol,
        "max_time": args.max_time,
        "random_state": args.seed,
        "solver": Solver.paper() if args.solver == "paper" else None,
        "verbose": not args.quiet,
    }
    given = {name: value for name, value in options.items() if value is not None}
    title = " + ".join(name or source.title for name, source in sources.items())
    tables = tuple(table_of(text, data, files) for text in args.references)
    validated, data = _validated_mode(args, kind, data), files.noted(data)
    job = Job(
        title,
        kind,
        sources,
        data,
        argument,
        given,
        validated,
        tables,
        _image(args.image, kind, data),
    )
    for source in sources.values():
        tell_notes(source.title, source.raw, args.quiet)
    for step in () if args.quiet else data.steps:
        tell(f"Prepared: {step}")
    return job
