"""Checking a fitted model of any kind against its data."""

from collections.abc import Collection
from typing import Any

import numpy as np

from aoadmm.analysis.validation.data import fitted_data
from aoadmm.analysis.validation.refits import Refits, refits_of
from aoadmm.analysis.validation.resampling import (
    SETTLED_SWEEPS,
    UNSETTLED_SWEEPS,
    groups_of,
    in_pairs,
    jackknife,
    stratified_splits,
)
from aoadmm.analysis.validation.result import PASS_MARK, Validation, only_fixed_modes, shared_modes
from aoadmm.backend.control import begin_fit
from aoadmm.fitting.family import family_of
from aoadmm.fitting.new_slices import present
from aoadmm.fitting.terms import terms_by_block
from aoadmm.inputs import arguments
from aoadmm.inputs.labels import describe_mode
from aoadmm.inputs.observed import computing_on
from aoadmm.results.base import Result, why_not
from aoadmm.results.diagnosis import undiagnosed
from aoadmm.results.matching import unit_columns_of

FEWEST_SLICES = 4


def check_enough(count: int, where: str) -> None:
    if count < FEWEST_SLICES:
        raise ValueError(
            f"validation needs {FEWEST_SLICES} or more slices to split in halves, but {where} has "
            f"{count} with any data"
        )


def _constraints(model: Result, given: Any) -> dict[Any, list[Any]]:
    """Return each block's, by its number or its name."""
    keys = [*[None] * len(model.factors), *model._more_blocks]
    if given is None:
        listed = [[present(x, "validate") for x in terms] for terms in model._record.constraints]
    else:
        listed = terms_by_block(given, model.mode_names, keys, family_of(model).shared_terms)
    return {key or m: terms for m, (key, terms) in enumerate(zip(keys, listed, strict=True))}


def _resampled(refits: Refits, first: int | None, spared: Collection[int]) -> list[int]:
    """Choose modes to resample: ``first``, and one for each array that is not reached yet."""
    observed, chosen = refits.observed, [] if first is None else [first]
    owned = {m for modes in family_of(refits.model).owned.values() for m in modes}

    def divisible(mode: int) -> bool:
        counts = (observed.counts(mode) > 0).sum(1)
        return bool(counts[counts > 0].min() > min(len(observed.arrays), 2))

    def merit(mode: int) -> tuple[Any, ...]:
        return min(observed.shape[mode], 10), refits.by_rows(mode), observed.shape[mode]

    for own in observed.arrays.values():
        able = [m for m in own.modes if m not in {*spared, *owned} and divisible(m)]
        if able and not set(own.modes) & set(chosen):
            chosen.append(max(able, key=merit))
    return chosen


def _standard_errors(refits: Refits, mode: int, passed: bool) -> list[Any]:
    """A slice's own scores do not feel the loss of other slices, so other modes are resampled."""
    model, errors = refits.model, dict[int, np.ndarray]()
    normal: Any = model.normalized() if hasattr(model, "normalized") else None
    units = unit_columns_of((model if normal is None else normal)._comparable())
    chosen = _resampled(refits, mode, ())
    while chosen:
        kept = groups_of(refits.observed.counts(chosen[0]).sum(0) > 0)
        shared = shared_modes(model, chosen)
        sweeps = SETTLED_SWEEPS if passed else UNSETTLED_SWEEPS
        fits = refits.from_model(chosen[0], kept, sweeps, chosen[1:])
        found = jackknife(fits, units, shared, model._has_components)
        errors = {m: found[m] for m in shared} | errors
        if not (left := [m for m in range(len(units)) if m not in errors]):
            sizes = (
                (np.linalg.norm(f, axis=0) for f in normal._stacked())
                if normal is not None
                else [1] * len(units)
            )
            return model._as_factors([errors[m] * size for m, size in enumerate(sizes)])
        chosen = _resampled(refits, None, left[:1])
    raise ValueError("validation needs another mode with several slices, besides the samples")


def validate(
    model: Any,
    data: Any,
    mode: int | str = 0,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    constraints: Any = None,
    loss: Any = None,
) -> Validation:
    """Check a model by split-half analysis, its slices' leverage and residuals, and the jackknife.

    The refits have the model's own constraints, loss, mask, weights and fixed modes. Halves are
    fitted from random starts, and the jackknife's refits from the model. Random starts on all the
    data show whether other components fit equally well.

    Parameters
    ----------
    model : a fitted model of any kind
    data : array
        What the model was fitted to. If that came from `prepare`, the raw data will do too.
    mode : int or str
        The mode of the samples, of which there must be 4 or more.
    random_state : int, Generator or RandomState, optional
        For the splits and their starts.
    mask, entry_weights, constraints, loss : optional
        In place of the model's own. A saved model has lost its mask and weights, unless the mask
        went through `prepare` or all samples shared it, and any code of your own.

    Returns
    -------
    Validation

    Examples
    --------
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) for n in (20, 9, 10)))
    >>> tensor += 0.01 * rng.standard_normal(tensor.shape)
    >>> tensor[7] += 0.05 * rng.standard_normal((9, 10))
    >>> model = aoadmm.factorize(tensor, 2, constraints="non_negative", random_state=0)
    >>> checks = aoadmm.validate(model, tensor, random_state=0)
    >>> checks.passed, checks.outliers
    (True, array([7]))
    """
    if not isinstance(model, Result):
        raise TypeError(why_not(model, "validate"))
    seed, number = arguments.seed_of(random_state), model._mode(mode, "validate")
    family, where = family_of(model), describe_mode(number, model.mode_names)
    if family.owned and number not in family.owned:
        own = describe_mode(next(iter(family.owned)), model.mode_names)
        raise ValueError(
            f"{family.title} is validated across its slices, {own}, but got mode={mode!r}: "
            "half of the rows or of the columns would have other profiles"
        )
    if not (shared := shared_modes(model, [number])):
        raise ValueError(f"halves of {where} share no other mode on which to compare them")
    check_enough(len(model._factor(number)), where)
    terms = _constraints(model, constraints)
    begin_fit()
    given = {"mask": mask, "entry_weights": entry_weights, "loss": loss}
    observed, misfits = fitted_data(model, data, number, given)
    for name, misfit in misfits.items():
        within = f"{observed.describe(number)} in block {name!r}" if name else where
        check_enough(int((misfit.counts > 0).sum()), within)

    units, used = unit_columns_of(model._comparable()), [f.any(0) for f in model._stacked()]
    scores, rng = unit_columns_of(model._stacked())[number], np.random.default_rng([seed, 4])
    splits = stratified_splits(scores, observed.counts(number) > 0, rng)
    with computing_on(observed.backend), undiagnosed():
        refits = refits_of(model, observed, terms, seed)
        fits = refits.afresh(number, splits.reshape(-1, splits.shape[2]))
        congruence, pairs = in_pairs(fits, units, shared, model._has_components)
        errors = _standard_errors(refits, number, congruence.min() >= PASS_MARK)
        stability = refits.stability()
    if model._has_components and model.report.stability is not None:
        stability = np.minimum(stability, model.report.stability)
    if only_fixed_modes(model, number):
        congruence = 0 * congruence
    halves = tuple(
        tuple([f * x for f, x in zip(own, used, strict=True)] for own in p) for p in pairs
    )
    return Validation._of(
        model, number, scores, misfits, congruence, halves, tuple(errors), stability
    )
