"""From the caller's arguments to a problem for the solver, for any kind of model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm._support.memory import check_memory
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import asarray, dtype_name, eps
from aoadmm.backend.control import compiled
from aoadmm.backend.linalg import matmul_eps
from aoadmm.backend.stacks import as_batch, fetch, moved
from aoadmm.fitting.checkpoint.identity import Identity, sketch_of
from aoadmm.fitting.family import BlockSpec, Family, Given
from aoadmm.fitting.terms import fixed_blocks, terms_by_block, with_sign
from aoadmm.fitting.units import in_safe_units
from aoadmm.fitting.volume import with_volumes
from aoadmm.fitting.warnings import data_warnings, unvalued_warnings
from aoadmm.inputs.arguments import GENERATED, start_array
from aoadmm.inputs.factors import matched_term
from aoadmm.inputs.observed import Observed, Reading, naming
from aoadmm.inputs.steps import steps_of
from aoadmm.losses import Loss
from aoadmm.prox import MinVolume
from aoadmm.prox._combine import Combined
from aoadmm.results.components import unit_columns
from aoadmm.results.diagnosis import undiagnosed
from aoadmm.results.record import FitRecord
from aoadmm.results.report import Report
from aoadmm.search.space import Space
from aoadmm.search.starts import fit_of
from aoadmm.solver.balance import evening
from aoadmm.solver.driver import Limits
from aoadmm.solver.fit import Fit
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import item_bytes, memory_of
from aoadmm.solver.loop import Rule, regularised
from aoadmm.solver.options import TUNED, Solver
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.problem import Part, Problem, leading_loss
from aoadmm.solver.status import Status


@compiled
def _scaled(blocks: Sequence[Array], scales: Array) -> list[Array]:
    return [block * scales[m] for m, block in enumerate(blocks)]


@dataclass(frozen=True)
class Setup:
    family: Family
    observed: Observed
    rank: Any
    problem: Problem
    order: Sequence[int]
    """The family's number of each of the problem's blocks."""
    record: FitRecord
    init: str
    """How the blocks that the problem is not given are generated: auto, random, svd or given."""
    constant: float
    """The penalties on the fixed blocks, which no sweep changes."""
    warnings: list[str]

    def space(self, limits: Limits, seed: int) -> Space:
        return self.family.space(self.problem, limits, seed)

    def fit(self, limits: Limits, seed: int, rule: Rule | None = None) -> Fit:
        """Put the fit together. By default its stopping rule follows ``tol``."""
        return fit_of(self.space(limits, seed), self.init, search=self.init == "auto", rule=rule)

    def outward(self, blocks: Sequence[Array], report: Report | None = None) -> list[Array]:
        """Return the problem's blocks in the caller's units and the family's order.

        At the end of a fit, they share each component's size as evenly as their terms allow.
        """
        blocks = self.problem.outward(blocks)
        ended = report and report.n_iter and report.status is not Status.STOPPED
        if report and ended and self._evening is not None:
            norms = unit_columns(blocks)[0]
            alive = norms.all(0)
            logs = -self._evening @ np.log2(np.where(alive, norms, 1))
            # Only powers of two leave the error of an exact fit as it was measured.
            if report.errors[-1] < 1e3 * eps(blocks[0]):
                logs, incidence = logs.round(), self.problem.incidence
                logs[self._evening.diagonal().argmax()] -= (incidence @ logs)[0]
                logs *= ~(incidence @ logs).any(0)
            scales = 2.0**logs
            blocks = _scaled(tuple(blocks), asarray(scales, blocks[0]))
        return [blocks[list(self.order).index(m)] for m in range(len(blocks))]

    @cached_property
    def _evening(self) -> np.ndarray | None:
        plan = self.problem.plan
        wanted = self.family.even_scales and plan.solver.extrapolation and plan.valued
        return found if wanted and (found := evening(plan, self.problem.incidence)).any() else None

    def result(self, blocks: Sequence[Array], report: Report) -> Any:
        """Return the model, on the backend of the caller's data."""
        like, blocks = self.observed.first.data.tensor.like, self.outward(blocks, report)
        with using(name_of(like)):
            return self.family.result_of(self, list(moved(blocks, like)), report)

    def on_host(self) -> "Setup":
        """Return the set-up on which an analysis makes its many fits."""
        return replace(self, problem=self.problem.on_host())

    def start_bytes(self, form: Form) -> float:
        """Return about the memory that one start's sweep needs."""
        family, needed = self.family, 4.0 * form.kept_entries * item_bytes(self.problem.like)
        for part in self.problem.parts:
            shared = part.loss.is_least_squares and part.tensor.complete
            by_row = not shared or any(rows is not None for rows in part.rows)
            needed += family.start_bytes(family.plain_array(part.tensor), self.rank, by_row)
        return needed

    def identity(self) -> Identity:
        problem = self.problem
        settings = {
            "shape": list(problem.tensor.shape),
            "dtype": dtype_name(problem.like),
            "rank": problem.plan.rank,
            "constraints": [self.record.constraints[m] for m in self.order],
            "loss": problem.loss,
            "start": problem.given,
            "fixed_modes": [mode.fixed for mode in problem.plan.modes],
            "solver": replace(problem.plan.solver, compile=False),
            "scale": problem.sizes,
        }
        sketches = [sketch_of(self.family.plain_array(part.tensor)) for part in problem.parts]
        return Identity(settings | self.family.identity(self), sketches, problem.plan.eps)


def check_size(family: Family, observed: Observed, rank: Any) -> None:
    """Refuse a rank whose sweeps would not fit in memory, before anything is allocated."""
    ranks = "ranks" if isinstance(rank, tuple) else "rank"
    for name, own in observed.arrays.items():
        tensor = family.plain_array(own.data.tensor)
        what = f"{ranks} {rank} on a tensor of shape {tensor.shape}"
        with naming(name):
            needed = family.start_bytes(tensor, rank)
            check_memory(needed, what, f"lower the {ranks}", memory_of(tensor.like))


def _read_start(
    family: Family,
    init: Any,
    observed: Observed,
    blocks: Sequence[BlockSpec],
    modes: Sequence[Mode],
) -> list[Array | None]:
    """Return the start's blocks with its weights folded in, and None for each to be generated."""
    like, weights = observed.first.data.tensor.like, None
    if isinstance(init, str):
        if init not in GENERATED:
            known = ", ".join(GENERATED)
            raise ValueError(
                f"unknown init {init!r}; the known ones are {known}, or give {family.start_forms}"
            )
        init = Given([None] * len(blocks))
    if isinstance(init, Given):
        arrays = family.inward(observed, init)
    else:
        fixed = {m for m in range(len(observed.shape)) if modes[m].fixed}
        weights, arrays = family.start(init, observed, blocks, fixed)
    names = [f"init's {own.key or f'factor {observed.key(m)!r}'}" for m, own in enumerate(blocks)]
    found = [
        None if x is None else start_array(x, own.shape, like, name)
        for x, own, name in zip(arrays, blocks, names, strict=True)
    ]
    found = family.placeholders(found, like)
    present = [m for m in range(len(observed.shape)) if found[m] is not None]
    if weights is not None and present:
        weights = start_array(weights, blocks[0].shape[1:], like, "init's weights")
        free = [m for m in present if not modes[m].fixed]
        takers = [m for m in free if modes[m].scale_invariant] or free
        for m in takers[:1] or present[: len(present) == len(observed.shape)]:
            found[m] = found[m] * weights
    return found


def _check_fixed(block: Array | None, name: str, loss: Loss) -> None:
    if block is None:
        raise ValueError(f"fixed_modes has {name}, so init must give its values")
    if loss.positive and (block < 0).any():
        raise ValueError(
            f"the {type(loss).__name__} loss needs a model of 0 or more, "
            f"but {name} is fixed at negative entries"
        )


def _loss_on(observed: Observed, block: int) -> Loss:
    """Return the loss that asks most of a block."""
    losses = [own.loss for _, own, _ in observed.axes(block)]
    return leading_loss(losses or [observed.first.loss])


def _parts(family: Family, observed: Observed, order: list[int]) -> tuple[Part, ...]:
    def placed(blocks: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(order.index, blocks))

    return tuple(
        Part(
            own.data.tensor,
            own.loss,
            own.data.summary,
            blocks=placed(own.modes),
            products=tuple(map(placed, family.products(own, len(order)))),
            unseen=own.data.unseen,
            rows=own.rows,
            columns=own.components,
            weight=own.weight,
            error_weight=own.weight,
        )
        for own in observed.arrays.values()
    )


def data_record(own: Reading, fixed: Iterable[int]) -> FitRecord:
    """Return what a model remembers of one array."""
    hiding, shape = own.data.hiding, own.data.tensor.shape
    terms: Any = {"loss": own.loss, "unlisted": own.unlisted}
    return FitRecord(steps_of(own.source), tuple(sorted(fixed)), *hiding, shape, **terms)


def _plain(family: Family, observed: Observed, rank: Any) -> Setup:
    with undiagnosed():
        return set_up(family, observed, rank)


def set_up(
    family: Family,
    observed: Observed,
    rank: Any,
    *,
    constraints: Any = None,
    init: Any = "auto",
    fixed_modes: Any = (),
    solver: Solver = TUNED,
) -> Setup:
    """Check the arguments against the data, whose backend must be in force."""
    rank, names = family.checked_rank(rank, observed), observed.mode_names
    check_size(family, observed, rank)
    blocks = family.blocks(observed, rank)
    keys = [own.key for own in blocks]
    fixed = fixed_blocks(fixed_modes, names, keys)

    def combine(m: int, terms: list[Any]) -> tuple[Combined, Mode]:
        if terms and keys[m] is None:
            labels = family.row_labels(observed, m)
            terms = [matched_term(x, labels, blocks[m].shape[1], blocks[m].name) for x in terms]
        return family.combine(observed, blocks, m, with_sign(terms, _loss_on(observed, m)))

    by_block = with_volumes(
        terms_by_block(constraints, names, keys, family.shared_terms),
        [own.shape for own in blocks],
        observed,
        lambda m, terms: combine(m, terms)[1],
        lambda: _plain(family, observed, rank),
    )
    combined, modes = [], []
    for m, terms in enumerate(by_block):
        stated, mode = combine(m, terms)
        if sum(isinstance(term, MinVolume) for term in stated.given) > len(mode.volumes):
            raise ValueError(
                f"MinVolume needs a factor that is one matrix, unlike {blocks[m].name}"
            )
        combined.append(stated)
        modes.append(replace(mode, fixed=True) if m in fixed else mode)

    given = _read_start(family, init, observed, blocks, modes)
    for m in sorted(fixed):
        _check_fixed(given[m], blocks[m].name, _loss_on(observed, m))

    order = list(family.sweep_order(observed, fixed, len(blocks)))
    unvalued = [blocks[m].name for m in order if not (combined[m].valued or m in fixed)]
    widths, like = [own.shape[1] for own in blocks], observed.first.data.tensor.like
    widest = max(widths[: len(observed.shape)])
    plan = Plan(tuple(modes[m] for m in order), solver, widest, matmul_eps(like), not unvalued)
    problem = Problem(
        _parts(family, observed, order),
        family.plan(plan, observed, rank),
        tuple(blocks[m].shape for m in order),
        tuple(given[m] for m in order),
    )

    called = [keys[m] or observed.key(m) for m in order]
    warnings = data_warnings(observed, modes, widths)
    warnings += family.idle_penalties(problem, [combined[m] for m in order], called)
    warnings += unvalued_warnings(unvalued)
    constant = regularised(0.0, plan, as_batch(problem.given), tuple(map(order.index, fixed)))
    constant += sum(
        s * blocks[m].shape[1] * math.log(d) / 2 for m in order for s, d in modes[m].volumes
    )
    record = replace(
        data_record(observed.first, fixed),
        constraints=tuple(own.given for own in combined),
        mode_names=names,
        labels=observed.labels,
    )
    return Setup(
        family,
        observed,
        rank,
        in_safe_units(problem),
        order,
        family.record(record, observed),
        init if isinstance(init, str) else "given",
        constant if isinstance(constant, float) else fetch([constant]).item(),
        warnings,
    )
