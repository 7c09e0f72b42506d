"""What the caller should know of a problem before and after it is fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

from aoadmm.backend import name_of
from aoadmm.inputs.groups import separate_groups
from aoadmm.inputs.observed import Observed, computing_on
from aoadmm.prox._combine import Combined
from aoadmm.prox._scale import absorbed_penalties
from aoadmm.results.diagnosis import is_diagnosing
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Problem

RIDGE = "add prox.Ridge(strength) to every mode"


def data_warnings(observed: Observed, modes: Sequence[Mode], widths: Sequence[int]) -> list[str]:
    """Warn of what the data leaves open. ``modes`` and ``widths`` are those of each block."""
    free = [m for m in range(len(observed.shape)) if not modes[m].fixed]
    found = [] if observed.complete else list(filter(None, map(observed.unseen_warning, free)))
    if is_diagnosing() and not observed.complete:
        found += separate_groups(*observed.as_arrays({*range(len(observed.shape))} - {*free}))
        loose = [m for m in free if not any(t.bounded or t._fades for t in modes[m].terms)]
        found += thin_rows(observed, {m: widths[m] for m in loose})
    if is_diagnosing() or not any(mode.fixed for mode in modes):
        for name, own in observed.arrays.items():
            found += [f"in block {name!r}, {x}" if name else x for x in own.scatter_warnings]
    return found


def _is_negative(values: Any) -> Any:
    return values < 0


def fitted_warnings(setup: Any, model: Any) -> list[str]:
    """Warn of what shows only in a model and its `Setup` together."""
    if not (is_diagnosing() and model.report.n_iter):
        return []
    setup = setup.on_host()
    with computing_on(name_of(setup.problem.like)):
        return setup.family.outlook(setup, model) + _mostly_negative(setup, model)


def _mostly_negative(setup: Any, model: Any) -> list[str]:
    found, problem = [], setup.problem
    # Such data leaves a large error, without which the pass is not worth taking.
    if model.report.errors[-1] > 0.1 and all(mode.non_negative for mode in problem.plan.modes):
        for name, part in zip(setup.observed.arrays, problem.parts, strict=True):
            tensor = setup.family.plain_array(part.tensor)
            share = 0 if part.loss.positive else tensor.find(_is_negative)[0] / part.summary.count
            if share > 0.5:
                found.append(
                    f"{share:.0%} of the entries{f' of {name!r}' * bool(name)} are negative, "
                    "which a non-negative model cannot fit. If the data was centred or "
                    "standardised, fit it as it was before; else drop non-negativity from a mode"
                )
    return found


def thin_rows(observed: Observed, ranks: Mapping[int, int], remedy: str = RIDGE) -> list[str]:
    """Warn of the slices that have some observations, but no more than unknowns."""
    found = {}
    for mode, rank in [] if observed.complete else list(ranks.items()):
        counts = observed.counts(mode).sum(0)
        if thin := int(
            ((counts > 0) & (counts <= rank) & (counts < observed.slice_size(mode))).sum()
        ):
            found[mode] = f"{thin:,} of {len(counts):,} in {observed.describe(mode)}"
    if not found:
        return []
    return [
        f"some slices have too few observations for rank {max(map(ranks.__getitem__, found))} "
        f"({'; '.join(found.values())}), so the model can match them exactly and predict wildly in "
        f"their gaps; {remedy}, or lower the rank"
    ]


def absorbed_in_products(
    problem: Problem, combined: Sequence[Combined], keys: Sequence[Any]
) -> list[str]:
    """Warn of a penalty that each product with its block can undo, by a block that only it has."""
    incidence, messages = problem.incidence > 0, []
    for m in (m for m in problem.plan.free if any(term._fades for term in combined[m].given)):

        def absorbed(others: Sequence[int], m: int = m) -> list[str]:
            found = absorbed_penalties({keys[k]: combined[k] for k in (m, *others)}, ())
            return [text for text in found if f" on mode {keys[m]} can " in text]

        within = [
            k for k in problem.plan.free if k != m and (incidence[:, k] <= incidence[:, m]).all()
        ]
        takers = [k for k in within if absorbed([k])]
        if incidence[incidence[:, m]][:, takers].any(1).all():
            messages += absorbed(takers)
    return messages


def unvalued_warnings(places: Sequence[str]) -> list[str]:
    """Warn of the first of the free blocks that have a penalty with no value."""
    return [
        f"a penalty on {place} has no value(x), so the reported objective leaves it out and cannot "
        "guard the fit; subclass prox.Constraint and define value"
        for place in places[:1]
    ]
