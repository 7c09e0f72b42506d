"""``aoadmm score``: new samples on the components of a saved model."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.words import listing
from aoadmm.analysis.preparation.prepare import prepare
from aoadmm.cli._blocks import each_input
from aoadmm.cli._checks import fluorescence_of
from aoadmm.cli._console import in_flags, plain_number, show, tell
from aoadmm.cli._kinds import Kind, kind_named
from aoadmm.cli._output import SCORES, Output, table_lines, write_table
from aoadmm.cli._preparation import corrections, corrects, parse_mode
from aoadmm.cli._source import read_aligned, tell_notes, title_of
from aoadmm.cli._terms import SideFiles
from aoadmm.fitting.transform import scores_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import wavelengths_of
from aoadmm.inputs.labels import Labelled, labels_of, shape_of
from aoadmm.inputs.matching import covers, least_step, with_axes_at
from aoadmm.inputs.replay import prepared_slices
from aoadmm.inputs.steps import Step
from aoadmm.io._formats import plain_name
from aoadmm.io._labels import label_texts
from aoadmm.io._tables.grids import interpolated
from aoadmm.models.cp.spectra import fmax_of
from aoadmm.results.base import TransformCall
from aoadmm.results.description import mode_name
from aoadmm.results.saving.loading import load


def _as_samples(data: Dataset, model: Any, mode: int, path: str) -> Dataset:
    """Give a single slice its mode, and the name of its file."""
    order = len(model.shape)
    if len(data.shape) != order - 1:
        return data
    names, labels = list(data.mode_names or ()), list(data.labels or [None] * (order - 1))
    names.insert(mode, mode_name(model, mode))
    labels.insert(mode, np.array([plain_name(Path(path).name)]))
    tensor = with_axes_at(data.tensor, [m for m in range(order) if m != mode], order)
    named = tuple(names) if data.mode_names else None
    return replace(data, tensor=tensor, mode_names=named, labels=tuple(labels), first_index=None)


def _on_grids(data: Dataset, fitted: Labelled, mode: int) -> Dataset:
    """Interpolate to the model's numeric labels, in the modes where the data lacks some."""
    if data.layout != "dense" or len(data.shape) != len(shape_of(fitted.tensor)):
        return data
    tensor, labels, notes = data.tensor, list(data.labels or ()), list(data.notes)
    known = fitted.mode_names or ()
    for axis, own in enumerate(labels):
        name = mode_name(data, axis)
        place = known.index(name) if name in known else axis
        grid = labels_of(fitted, place)
        if own is None or grid is None or place == mode or covers(own, grid):
            continue
        if {own.dtype.kind, grid.dtype.kind} <= set("iuf"):
            tensor, labels[axis] = interpolated(tensor, own, grid, axis), grid
            notes.append(f"interpolated {name} to the model's labels")
    return replace(data, tensor=tensor, labels=tuple(labels) or None, notes=tuple(notes))


def _corrected(data: Dataset, fitted: Labelled, args: Namespace, files: SideFiles) -> Dataset:
    steps = corrections(args, data, files)
    if not corrects(args):
        return data
    keep, own, wanted = {}, wavelengths_of(data), wavelengths_of(fitted)
    if own and wanted:  # so that the blank and the absorbance need cover no more than the model
        for mode, scale in zip(own.modes, (wanted.emission, wanted.excitation), strict=True):
            slack = least_step([scale]) / 2
            keep[mode] = scale.min() - slack, scale.max() + slack
    return prepare(data, keep=keep, **steps)


def _steps(model: Any, data: Dataset) -> tuple[Step, ...]:
    """Return the model's steps, and as one more a ``--mask`` that went straight to the fit."""
    if (mask := model._record.shared_mask()) is None or data.layout == "sparse":
        return model.steps
    return (*model.steps, Step("mask", "marked what the fit's mask hid as missing", (mask == 0,)))


def _inputs(args: Namespace, parts: dict[str, Any]) -> dict[str, Namespace]:
    """Return the flags of each block that is given."""
    if "" in parts:
        if "" not in args.blocks:
            raise ValueError(f"--block is for a coupled model, which {args.model} is not")
        return args.blocks
    blocks = each_input(args) if "" in args.blocks else args.blocks
    if unknown := [name for name in blocks if name not in parts]:
        raise ValueError(
            f"{args.model} has the blocks {listing(parts)}, but not {unknown[0]!r}; "
            "give each input as --block NAME INPUT"
        )
    return blocks


def _prepared(kind: Kind, part: Any, mode: int, args: Namespace, quiet: bool) -> Dataset:
    """Read one input, and put it through its model's steps."""
    files, args.ragged = SideFiles(), kind.ragged
    raw = _as_samples(
        read_aligned(args, lambda _: part._steps_need_rows), part, mode, args.input[0]
    )
    with _blaming(title_of(args)):
        fitted = kind.fitted(part, raw)
        data = _corrected(raw, fitted, args, files)
        if args.interpolate:
            data = _on_grids(data, fitted, mode)
            raw = replace(raw, notes=data.notes)
        tell_notes(title_of(args), files.noted(raw), quiet)
        if part.steps or data.steps or not kind.ragged:
            unlisted = args.unlisted or part._record.unlisted
            data, _ = prepared_slices(fitted, _steps(part, data), data, mode, {}, unlisted)
    for step in () if quiet else data.steps:
        tell(f"  {step}")
    return replace(data, first_index=raw.first_index)


@contextmanager
def _blaming(title: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = in_flags(error).replace("new_data", "the input")
        raise ValueError(f"{title}: {cause}") from error


def _axis(model: Any, part: Any, mode: int, block: str) -> int:
    """Return where a block has one of the model's modes."""
    if part is model:
        return mode
    if (name := model.mode_names[mode]) not in part.mode_names:
        raise ValueError(f"block {block!r} has no mode {name!r}; leave it out, or give --samples")
    return int(part.mode_names.index(name))


def score(args: Namespace, output: Output | None, warned: list[str]) -> int:
    model = load(args.model)
    kind = kind_named(model._kind)
    parts, frame = kind.parts(model), kind.frame(model)
    mode, blocks, first = kind.samples(frame, parse_mode(args.samples, frame, "--samples")), {}, 0
    for name, own in (inputs := _inputs(args, parts)).items():
        axis = _axis(model, parts[name], mode, name)
        blocks[name] = data = _prepared(kind, parts[name], axis, own, args.quiet)
        first = data.first_index[axis] if data.first_index else first
    with _blaming(" + ".join(map(title_of, inputs.values()))):
        request = TransformCall(mode, {}, prepared=True)
        (scores, *_), labels, errors = scored = scores_of(
            model, kind.new_data(model, blocks), request, None, {}
        )
        columns = {"scores": scores}
        if (axes := fluorescence_of(model)) and axes.others == (mode,):
            columns["fmax"] = fmax_of(model, scores, blocks[""].steps)
    names = label_texts(np.arange(len(scores)) + first if labels is None else labels)
    for message in scored.doubts(model, names):
        warn_caller(message)
    for name, found in errors.items():
        columns[f"relative_error_{name}" if name else "relative_error"] = found.relative
    _deliver(args, output, mode_name(model, mode), names, columns, warned)
    return 0


def _deliver(
    args: Namespace,
    output: Output | None,
    title: str,
    names: list[str],
    columns: dict[str, np.ndarray],
    warned: list[str],
) -> None:
    rank, stems = columns["scores"].shape[1], {"scores": "component", "fmax": "fmax"}
    header = [f"{stems[key]}_{n}" for key in stems if key in columns for n in range(rank)]
    table = (
        [title, *header, *(key for key in columns if key not in stems)],
        names,
        np.column_stack(list(columns.values())),
    )
    if output:
        with output.drafting() as folder:
            write_table(folder / SCORES, *table)
    if args.json:
        record: dict[str, Any] = {"labels": names, "warnings": warned}
        for key, values in columns.items():
            plain = values.astype(str) if np.iscomplexobj(values) else values
            record[key] = [plain_number(row) for row in plain.tolist()]
        show(json.dumps(record | {"out": args.out and str(args.out)}))
    elif output:
        show(f"Wrote {args.out / SCORES}")
    else:
        for line in table_lines(*table):
            show(line)
