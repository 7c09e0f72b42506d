"""One mode's factor for new slices: a fit in which every other block is fixed."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.words import listing
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import asarray
from aoadmm.backend.stacks import map_nests
from aoadmm.fitting.entry import run, split_options
from aoadmm.fitting.family import Given, NewData, family_of
from aoadmm.fitting.misfit import SliceErrors, slice_errors
from aoadmm.fitting.new_slices import present
from aoadmm.fitting.options import fitting_on
from aoadmm.fitting.setup import set_up
from aoadmm.inputs.arguments import constraints_by_mode
from aoadmm.inputs.factors import matched_term
from aoadmm.inputs.labels import describe_mode, labels_of, mode_number
from aoadmm.inputs.observed import computing_on
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._sparsity import Cardinality
from aoadmm.prox._user import as_constraint
from aoadmm.results.base import Result, TransformCall, fit_new_slices
from aoadmm.results.components import on_host
from aoadmm.results.description import describe_term
from aoadmm.results.diagnosis import is_diagnosing, undiagnosed
from aoadmm.solver.status import Status

OPTIONS = {"tol", "n_iter_max", "random_state", "n_init", "max_time", "verbose", "solver"}
# A new slice is doubtful if its relative error is this many times the fit's, and not tiny.
POOR_FIT, TINY_ERROR = 3.0, 0.01


def _own_constraints(model: Any, mode: int, labels: Any, length: int) -> list[Constraint]:
    """Return a mode's constraints, for so many new rows with these labels."""
    terms = [present(term) for term in model._record.constraints[mode]]
    (count, rank), where = model._factor(mode).shape, describe_mode(mode, model.mode_names)
    advice = "pass constraints= with those that should hold for new slices, or [] for none"
    try:
        terms = [matched_term(x, labels, rank, where, labels_of(model, mode)) for x in terms]
    except ValueError as error:
        raise ValueError(f"{str(error).partition(';')[0]}; {advice}") from None
    if length == count:
        return terms
    for term in terms:
        try:
            term._check((length, rank))
        except ValueError as error:
            raise ValueError(
                f"{describe_term(term)} on {where} suits the {count} slices that were "
                f"fitted, but not the {length} of new_data ({error}); {advice}"
            ) from None
    for term in terms:
        shared = term.separable not in (Separable.ENTRIES, Separable.ROWS)
        if shared and (term.bounded or isinstance(term, Cardinality)):
            warn_caller(
                f"{describe_term(term)} on {where} limits whole columns, so it now applies to the "
                f"{length} new slices together, and their factor may not be comparable with that "
                f"of the {count} fitted ones; {advice}"
            )
    return terms


def _constraints(model: Any, new: NewData, given: Any) -> dict[Any, list[Constraint]]:
    """Return those of each free mode. Where there are several, a mode not named keeps its own."""
    (first, own), order, names = next(iter(new.free.items())), len(model.factors), model.mode_names
    if not isinstance(given, Mapping):
        given = {} if given is None else {own: given}
    elif len(new.free) == 1:
        given = {own: constraints_by_mode(given, order, names)[own]}
    named = {mode_number(mode, order, names, "constraints") for mode in given}
    by_mode, found = constraints_by_mode(given, order, names), {}
    for place, mode in new.free.items():
        if mode in named:
            found[place] = list(map(as_constraint, by_mode[mode]))
        elif place == first:
            rows = labels_of(new.observed, place), new.observed.shape[place]
            found[place] = _own_constraints(model, mode, *rows)
        else:
            found[place] = list(map(present, model._record.constraints[mode]))
    return found


def _warn_if_moving(fit: Any) -> None:
    """Warn only if the fit also misses the tolerance to which models are usually fitted."""
    recent = fit.report.objective[-11:]
    if recent[0] - recent[-1] > 1e-5 * abs(recent[-1]) and fit.report.errors[-1] > 1e-6:
        advice = "; raise n_iter_max" * (fit.report.status is Status.MAX_ITER)
        warn_caller(f"transform {fit.report.reason}{advice}")


def _in_scale_of(model: Any, mode: int, factor: Array) -> Array:
    """Put a factor of the model as it was fitted in the order and the scale that it has now."""
    if model._record.rescaling is None:
        return factor
    order, scales = (each[..., : factor.shape[1]] for each in model._record.rescaling)
    with using(name_of(factor)):
        return asarray(on_host(factor)[:, order] / scales[mode], factor)


class Scores(NamedTuple):
    factors: list[Any]
    """That of each mode that belongs to the new slices."""
    labels: np.ndarray | None
    errors: dict[str, SliceErrors]
    """In each array."""

    def doubts(self, model: Result, names: Sequence[Any]) -> Iterator[str]:
        """Name the slices that the model fits far worse than it did its own data."""
        parts = model._parts()
        for block, errors in self.errors.items():
            usual = parts[block].report.errors[-1]
            if len(poor := np.flatnonzero(errors.exceeds(max(POOR_FIT * usual, TINY_ERROR)))):
                found = listing(
                    (f"{names[i]} ({errors.relative[i]:.2g})" for i in poor.tolist()), 5
                )
                found += f" in block {block!r}" * bool(block)
                yield (
                    f"the model describes {found} far worse than its own data (relative error "
                    f"{usual:.2g}), so those scores are doubtful"
                )


@fit_new_slices.register
def _(model: Result, *arguments: Any) -> list[Any]:
    found = scores_of(model, *arguments)
    count = len(found.factors[0])
    names = [f"new slice {n}" for n in range(count)] if found.labels is None else found.labels
    for message in found.doubts(model, names) if is_diagnosing() else ():  # type: ignore[arg-type]
        warn_caller(message)
    return found.factors


def scores_of(
    model: Result, data: Any, request: TransformCall, constraints: Any, options: dict[str, Any]
) -> Scores:
    if unknown := sorted(set(options) - OPTIONS):
        known = ", ".join(sorted(OPTIONS))
        raise TypeError(f"transform has no option {unknown[0]!r}; it passes on {known}")
    if constraints is None:
        for term in model._record.constraints[request.mode]:
            present(term)
    family, observed, held, free, alive = new = family_of(model).new_data(model, data, request)
    (place, *_), terms = free, _constraints(model, new, constraints)
    keys = [*range(len(observed.shape)), *model._more_blocks]
    for key in (key for key, mode in model._mode_of.items() if mode == request.mode):
        terms[key] = list(map(present, model._record.constraints[keys.index(key)]))
    settings = {"tol": family.transform_tol, "n_iter_max": 2000, "random_state": 0} | options
    settings |= {"constraints": terms, "fixed_modes": [k for k in keys if k not in terms]}

    def fit(start: np.ndarray | None) -> Any:
        _, of_problem, running = split_options(family, settings)
        known = (None if key in terms else x for key, x in zip(keys, held, strict=True))
        init = Given(start if m == place else block for m, block in enumerate(known))
        with fitting_on(observed.backend), undiagnosed():
            return run(set_up(family, observed, model.rank, init=init, **of_problem), running)

    best = fit(None)
    # The data says nothing of the other columns, which keep their start.
    if not alive.all():
        best = fit(on_host(best._factor(place)) * alive)
    # Where there can be several minima, the fitted one is known to suit the fitted slices.
    same_rows = observed.shape[place] == len(model._factor(request.mode))
    if same_rows and not all(term.convex for term in terms[place]):
        other = fit(model._as_fitted(request.mode)[request.mode])
        best = min(other, best, key=lambda found: found.report.objective[-1])
    if not best.report.converged and not options.keys() & {"n_iter_max", "tol", "max_time"}:
        _warn_if_moving(best)
    factors = [
        map_nests(functools.partial(_in_scale_of, model, mode), best._factor(m))
        for m, mode in free.items()
    ]
    with computing_on(observed.backend):
        return Scores(
            factors, labels_of(observed, place), slice_errors(model, best, observed, place)
        )
