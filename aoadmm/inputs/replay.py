"""Putting data through the steps that a model's own data went through."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm.inputs import chunked, sparse
from aoadmm.inputs.arithmetic import applied, as_dask, centring, placed_like, scaling, values_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import Labelled, conformed, describe_mode, is_xarray, shape_of, unwrap
from aoadmm.inputs.slices import new_slices
from aoadmm.inputs.steps import HIDING, Step, cut_like, steps_of

# These belong to a measurement, so new samples may bring their own.
CORRECTIONS = {
    "blank": "blank",
    "inner_filter": "absorbance",
    "raman": "raman",
    "dilution": "dilution",
}


def _indexable(data: Any, unlisted: str | None) -> Any:
    """Return the data as a kind of array that can be cut without being loaded or filled in."""
    given = unwrap(data)
    if chunked.recognises(given.tensor) and not is_xarray(data):
        return replace(given, tensor=as_dask(given.tensor))
    if sparse.backend_of(given.tensor):
        return replace(given, tensor=sparse.as_scipy(given.tensor, unlisted or "zero"))
    return data


def _refuse_if_unclear(given: Labelled, steps: Sequence[Step], shape: tuple[int, ...]) -> None:
    """A plain array of the cut shape is no raw scan. To repeat the steps might do them twice."""
    if given.labels or all(step.kind in ("select", *HIDING) for step in steps):
        return
    found = shape_of(given.tensor)
    for step in steps:
        lengths = found[step.mode : step.mode + 1] if len(found) == len(shape) else found
        raw = max(len(s.arrays[0]) for s in steps if (s.kind, s.mode) == (step.kind, step.mode))
        if step.kind == "select" and raw not in lengths and shape[step.mode] in lengths:
            raise ValueError(
                f"new_data has shape {found}, as the model's data had after it was cut, so it may "
                "be prepared already; if it is, pass prepared=True, and otherwise pass it uncut"
            )


def _for_new_slices(step: Step, values: Any, source: Labelled, mode: int) -> Step:
    """Return a step as it is, unless it was measured on each of the fitted slices."""
    if step.kind == "inner_filter":
        raise ValueError(
            "the model's samples were corrected for the inner-filter effect, so new ones need "
            "their own absorbance; pass aoadmm.prepare(new_data, absorbance=...)"
        )
    if step.kind in CORRECTIONS and step.varies_along(mode):
        raise ValueError(
            f"the step '{step}' differs between the model's samples, so new ones need their own; "
            f"pass aoadmm.prepare(new_data, {CORRECTIONS[step.kind]}=...)"
        )
    if step.kind in ("center", "scale") and (step.mode == mode) == (step.kind == "scale"):
        if step.repeatable:
            measure = centring if step.kind == "center" else scaling
            return measure(values, step.mode, source.mode_names, source.unlisted)
    elif not step.varies_along(mode):
        return step
    raise ValueError(
        f"the step '{step}' cannot be repeated on new slices of "
        f"{describe_mode(mode, source.mode_names)}; prepare them yourself, and pass prepared=True"
    )


def prepared_slices(
    fitted: Labelled,
    steps: Sequence[Step],
    data: Any,
    mode: int,
    extras: dict[str, Any],
    unlisted: str | None,
) -> tuple[Dataset, dict[str, Any]]:
    """Return new slices of ``mode`` after a model's steps, and their mask and weights.

    Steps that the data has had are undone first. Its own corrections then stand in for the model's.
    """
    given = unwrap(data)
    unlisted = unlisted or given.unlisted
    own = [step for step in steps_of(given) if step.kind not in ("select", *HIDING)]
    if not steps_of(given):
        others = [step for step in steps if step.kind != "select" or step.mode != mode]
        _refuse_if_unclear(given, others, shape_of(fitted.tensor))
    kinds = {step.kind for step in steps}
    if "dilution" not in kinds and (diluted := [step for step in own if step.kind == "dilution"]):
        # Undoing a dilution gives the units of samples that had none.
        late = next((i for i, s in enumerate(steps) if s.kind in ("center", "scale")), len(steps))
        steps, kinds = (*steps[:late], diluted[0], *steps[late:]), {*kinds, "dilution"}
    if unshared := [step for step in own if step.kind in CORRECTIONS and step.kind not in kinds]:
        raise ValueError(f"new_data had the step '{unshared[0]}', but the model's data did not")
    carried = {f"{i} {j}": a for i, step in enumerate(own) for j, a in enumerate(step.arrays)}
    source, extras = new_slices(fitted, _indexable(data, unlisted), mode, extras | carried, steps)
    source, values = replace(source, unlisted=unlisted), values_of(source.tensor, unlisted)
    corrections = {}
    for i, step in reversed(list(enumerate(own))):
        step = replace(step, arrays=tuple(extras.pop(f"{i} {j}") for j in range(len(step.arrays))))
        values = applied(values, step, unlisted, undo=True)
        corrections[step.kind] = step if step.kind in CORRECTIONS else None
    # What a mask hides must stay out of the means and scales that are measured on the new slices.
    if isinstance(values, np.ndarray) and isinstance(mask := extras.get("mask"), np.ndarray):
        values = np.where(mask != 0, values, np.nan)
    done = []
    for step in steps:
        if step.kind == "select" or (step.kind == "mask" and _of_each_slice(step, mode)):
            continue
        if step.kind == "mask":
            step = replace(step, arrays=(step.arrays[0].take([0], mode),))
        done.append(corrections.get(step.kind) or _for_new_slices(step, values, source, mode))
        values = applied(values, done[-1], unlisted)
    tensor = placed_like(values, source.tensor)
    return Dataset(tensor, source.mode_names, source.labels, unlisted, steps=tuple(done)), extras


def _of_each_slice(step: Step, mode: int) -> bool:
    """Say whether a mask hid faults of single slices, which says nothing of new ones."""
    return not np.array_equal(step.arrays[0].all(mode), step.arrays[0].any(mode))


def in_fitted_order(fitted: Labelled, data: Any, name: str) -> Labelled:
    given = unwrap(data)
    if given.mode_names is None and given.labels is None:
        return given
    return conformed(given, fitted, name, strict=is_xarray(data))


def as_it_was_fitted(fitted: Labelled, steps: Sequence[Step], data: Any, name: str) -> Labelled:
    """Return a model's own data, which is raw or comes from `prepare`, as the fit saw it."""
    shape, raw = shape_of(fitted.tensor), bool(steps) and not steps_of(unwrap(data))
    unlisted = fitted.unlisted or unwrap(data).unlisted
    source = in_fitted_order(fitted, _indexable(data, unlisted) if steps else data, name)
    tensor = source.tensor
    if len(shape_of(tensor)) == len(shape):
        tensor = cut_like(tensor, steps)
    if shape_of(tensor) != shape:
        raise ValueError(f"{name} has shape {shape_of(source.tensor)} but the model has {shape}")
    if raw:
        values = values_of(tensor, unlisted)
        for step in steps:
            values = values if step.kind == "select" else applied(values, step, unlisted)
        tensor = placed_like(values, tensor)
    return Labelled(tensor, fitted.mode_names, fitted.labels, source.unlisted)
