"""The moves by which the search leaves a local minimum of a CP model.

Swapping a component and growing all anew are one move: drop some components, let the rest settle,
and put the residual's best rank-1 terms in their place. It is made only on evidence: starts that
disagree, or a residual that holds more than the most redundant component.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from aoadmm.backend.arrays import asarray
from aoadmm.backend.stacks import joined, start_of
from aoadmm.models.cp import columns, tuning
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.residual import best_term, removal_costs
from aoadmm.search import tuning as search_tuning
from aoadmm.search.race import Attempt, Search
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.model import Blocks
from aoadmm.tensors.dense import Dense


def costs_by_part(space: Any, on: Surrogate, blocks: Blocks) -> np.ndarray:
    """Return by how much each part's loss would rise without each component."""
    problem, costs = space.problem, np.zeros(space.problem.uses.shape)
    for n, (form, views) in enumerate(space.split(on.form, blocks)):
        costs[n, problem.uses[n]] = problem.parts[n].weight * removal_costs(form, views)
    return costs


def residual_terms(
    space: Any, on: Surrogate, blocks: Blocks, rng: np.random.Generator
) -> list[columns.Term]:
    """Return each part's best term. Two may see the same missing component, so the best leads."""
    terms = []
    for n, (form, views) in enumerate(space.split(with_gaps_filled(on, blocks), blocks)):
        part = space.problem.parts[n]
        gain, directions = best_term(form, space.problem.plan_of(part, on.plan), views, rng)
        terms.append(columns.Term(part.weight * gain, n, directions))
    return sorted(terms, key=lambda term: -term.gain)


def gaps_filled(tensor: Dense, blocks: Blocks) -> Dense:
    """Return complete data, in which one start's model makes up for what the weights hide."""
    assert tensor.weights is not None
    values = tensor.values + (1 - tensor.weights) * tensor.model(start_of(blocks))
    return Dense(values, None, tensor.modes)


def with_gaps_filled(on: Surrogate, blocks: Blocks) -> Form:
    """Return a form with the same residual. With a few gaps filled, it takes far fewer passes."""
    form, tensor = on.form, getattr(on.form.model, "tensor", None)
    if form.squares is None or not isinstance(tensor, Dense) or tensor.weights is None:
        return form
    if on.summary.count <= search_tuning.SPARSELY_SEEN * tensor.stored:
        return form
    return Quadratic(CP(gaps_filled(tensor, blocks)), form.loss, form.squares)


def filled(
    space: Any,
    on: Surrogate,
    blocks: Blocks,
    places: Sequence[int],
    terms: Sequence[columns.Term],
    rng: np.random.Generator,
) -> Blocks:
    """Put the best of the residual's terms in some places of one start."""
    problem, (start,), chosen = space.problem, columns.on_host(blocks), {}
    offers = list(terms)
    for place in places:
        usable = [k for k, term in enumerate(offers) if problem.uses[term.part, place]]
        chosen[place] = offers.pop(usable[0]) if usable else None
    positive = [form.loss.positive for form, _ in space.split(on.form, blocks)]
    columns.renew(problem, start, chosen, np.zeros(problem.uses.shape, bool), positive, rng)
    return space.batch_of(on.plan, [start])


def _without(space: Any, on: Surrogate, blocks: Blocks, places: Sequence[int]) -> Blocks:
    (start,) = columns.on_host(blocks)
    for factor in start:
        factor[:, places] = 0
    return space.batch_of(on.plan, [start])


def settled(space: Any, on: Surrogate, blocks: Blocks) -> Blocks:
    brief = on._replace(tol=search_tuning.ROUGH_TOL, window=2)
    return space.descend(brief, blocks, revives=False).best.blocks


def _regrown(space: Any, search: Search, blocks: Blocks, empty: list[int]) -> Blocks:
    """Drop some components, and fill their places from the residual, one at a time."""
    on = search.on
    blocks = _without(space, on, blocks, empty)
    for place in itertools.takewhile(lambda _: not space.limits.expired(), empty):
        blocks = settled(space, on, blocks)
        terms = residual_terms(space, on, blocks, search.rng)
        blocks = filled(space, on, blocks, [place], terms, search.rng)
    return blocks


def replace_components(space: Any, search: Search, best: Attempt) -> Iterator[Blocks]:
    """Swap the least useful component. If much of the residual is one term, grow all anew."""
    on, blocks, objective = search.on, best.blocks, best.objective
    costs = costs_by_part(space, on, blocks).sum(0)
    terms = residual_terms(space, on, blocks, search.rng)
    gain, tried = terms[0].gain, len(search.objectives)
    confirmed = 2 * search.agreeing(objective) > tried > 1
    # A divergence gains far more from a new component than its quadratic model promises.
    hopeful = on.form.loss.positive
    promise = gain * (tuning.DIVERGENCE_HOPE if hopeful and not confirmed else 1)
    swaps = promise > max(costs.min(), search.gap(objective, search_tuning.MOVE_GAIN))
    for place in np.argsort(costs)[: swaps * (search_tuning.PILOT if hopeful else 1)].tolist():
        # Under least squares the others must take over its share first, or the new one would.
        rest = blocks if hopeful else settled(space, on, _without(space, on, blocks, [place]))
        yield filled(space, on, rest, [place], terms, search.rng)
    if gain > tuning.STRUCTURED * abs(objective) and "regrow" not in search.tried:
        search.tried.add("regrow")
        yield _regrown(space, search, blocks, np.delete(range(len(costs)), costs.argmax()).tolist())


def reassign(space: Any, search: Search, best: Attempt) -> Iterator[Blocks]:
    """Put each component in each place, where a constraint tells the columns apart."""
    plan = search.on.plan
    uniform = all(term.uniform for mode in plan.modes for term in mode.terms)
    if uniform or plan.rank == 1 or "reassign" in search.tried:
        return
    search.tried.add("reassign")
    (start,) = columns.on_host(best.blocks)
    shifts = range(1, min(plan.rank, space.field + 1))
    stacks = (np.stack([np.roll(factor, shift, 1) for shift in shifts]) for factor in start)
    yield space.conform([asarray(stack, space.problem.like) for stack in stacks])


def redraw(space: Any, search: Search, best: Attempt) -> Iterator[Blocks]:
    """Race copies of the best start, each with some other components drawn anew.

    Where starts disagree, they share most components, and differ in a few. This is iterated local
    search, as in Lourenço, Martin and Stützle (2003).
    """
    on, rank = search.on, search.on.plan.rank
    shared = space.shares_grams and on.form is space.cheapest.form
    count = min(affordable := space.affordable(on, shared), search_tuning.FIELD // 2)
    if on.compressed and affordable < search_tuning.FIELD:
        return  # on so large a core, the minima differ by far less than this would cost
    left = [name for name in ("redraw", "redraw again") if name not in search.tried]
    if left and min(count, rank) >= search_tuning.PILOT and search.is_disputed(best):
        search.tried.add(left[0])
        places = (
            search.rng.permutation(rank)[: round(tuning.REDRAWN * rank)] for _ in range(count)
        )
        yield joined([filled(space, on, best.blocks, x.tolist(), [], search.rng) for x in places])
