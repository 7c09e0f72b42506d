"""Entry point for CP fits of many tensors at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.words import listing
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import abs2, asarray, eps, full, is_complex, to_numpy
from aoadmm.backend.linalg import contiguous
from aoadmm.backend.stacks import compiles_each_shape, taken
from aoadmm.fitting.entry import run, split_options
from aoadmm.fitting.gradients import taken_off
from aoadmm.fitting.options import Options, fitting_on
from aoadmm.fitting.setup import Setup, set_up
from aoadmm.fitting.terms import terms_by_block
from aoadmm.fitting.units import safe_reach
from aoadmm.fitting.volume import is_open
from aoadmm.inputs import dense
from aoadmm.inputs.labels import Labelled, aligned, shape_of, unwrap
from aoadmm.losses._base import as_loss, defines
from aoadmm.models.cp import algebra
from aoadmm.models.cp.batch import Batch, Ended
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.result import Factorization
from aoadmm.prox._user import as_constraint
from aoadmm.results.diagnosis import undiagnosed
from aoadmm.results.report import Report
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import conformed
from aoadmm.search.draws import random_factor
from aoadmm.search.starts import usual_rule
from aoadmm.solver import tuning
from aoadmm.solver.balance import evening
from aoadmm.solver.forms.choice import item_bytes
from aoadmm.solver.status import Status
from aoadmm.tensors.many import Many

NOT_TAKEN = ("callback", "checkpoint", "verbose", "unlisted", "differentiable")
COPIES = 8  # of its tensor, that a start's sweep holds


@dataclass
class _Search:
    """Each tensor gets a start by algebra. Unless that leaves only noise, it gets a few drawn
    ones, and more for as long as no two reach its best objective."""

    setup: Setup
    batch: Batch
    options: Options
    squares: np.ndarray
    counts: np.ndarray
    solved: set[int] = field(default_factory=set)

    def _drawn(self, numbers: np.ndarray, count: int, key: int) -> tuple[Array, ...]:
        """Return starts of about their tensors' size. No tensor's depends on another's values."""
        problem, total = self.setup.problem, len(self.squares)
        drawn = [m for m, block in enumerate(problem.given) if block is None]
        rng, stacks = np.random.default_rng([self.options.seed, 1, key]), []
        for (length, rank), given in zip(problem.shapes, problem.given, strict=True):
            shape: Any = total, count, length, rank
            own = (
                random_factor(rng, shape, self.batch.data, problem.plan)
                if given is None
                else to_numpy(given)
            )
            stacks.append(np.broadcast_to(own, shape)[numbers].reshape(-1, length, rank))
        now = np.prod([x.mT @ x.conj() for x in stacks], 0).sum((1, 2)).real
        wanted = np.repeat((self.squares / self.counts)[numbers], count) * self.batch.data.stored
        takers = [m for m in drawn if problem.plan.modes[m].scale_invariant] or drawn
        for m in takers:
            stacks[m] = stacks[m] * (wanted / (now + (now == 0)))[:, None, None] ** (
                0.5 / len(takers)
            )
        return tuple(asarray(stack, problem.like) for stack in stacks)

    def _by_algebra(self, numbers: np.ndarray, found: dict[int, list[Ended]]) -> None:
        """Sweep the algebraic starts of complete tensors, and note which need no others."""
        problem, data, plan = self.setup.problem, self.batch.data, self.batch.plan
        suits = self.batch.binary and problem.loss.is_least_squares and not is_complex(data.like)
        free = plan.solver.compression and all(block is None for block in problem.given)
        small = data.stored <= tuning.HOST_ENTRIES and self.options.limits.n_iter_max
        if not (suits and free and small and len(numbers)):
            return
        values = to_numpy(taken(data.values, numbers.tolist())).astype(float)
        with using("numpy"):
            rng = np.random.default_rng([self.options.seed, 5])
            solved = algebra.starts(values, self.squares[numbers], plan.rank, rng)
        if solved is None:
            return
        blocks = conformed(plan, tuple(asarray(x, problem.like) for x in solved[0]))
        for place, end in self.batch.swept(numbers, blocks):
            found[numbers[place]].append(end)
            if end.verdict.status is Status.CONVERGED and end.objective[-1] <= solved[1][place]:
                self.solved.add(numbers[place])

    def ends(self, numbers: np.ndarray) -> dict[int, list[Ended]]:
        """Return where each tensor's starts ended, the best first."""
        found: dict[int, list[Ended]] = {number: [] for number in numbers.tolist()}
        searches, problem = self.setup.init == "auto", self.setup.problem
        count, tried = max(self.options.n_init, search_tuning.PILOT * searches), 0
        size: float = COPIES * self.batch.data.stored * item_bytes(problem.like)
        size += self.setup.family.start_bytes(problem.tensor, self.setup.rank, True)
        if searches and self.options.n_init == 1:
            whole = numbers[self.counts[numbers] == self.batch.data.stored]
            for some in np.array_split(whole, 1 + int(len(whole) * size // tuning.BATCH_BYTES)):
                self._by_algebra(some, found)
            numbers = np.array([n for n in numbers if n not in self.solved], int)
        while len(numbers) and count > 0:
            step = max(1, int(tuning.BATCH_BYTES // (size * count)))
            for first in range(0, len(numbers), step):
                owners = np.repeat(some := numbers[first : first + step], count)
                for place, end in self.batch.swept(owners, self._drawn(some, count, tried)):
                    found[owners[place]].append(end)
            for own in found.values():
                own.sort(
                    key=lambda x: (
                        x.verdict.status is Status.INFEASIBLE,
                        x.objective[-1] if x.objective[-1] < math.inf else math.inf,
                    )
                )
            numbers = np.array([n for n in numbers if self.agreeing(n, found[n]) < 2], int)
            tried += count
            goes_on = searches and not self.options.limits.expired()
            count = min(2 * tried, search_tuning.FIELD - tried) * goes_on
        return found

    def agreeing(self, number: int, ends: Sequence[Ended]) -> int:
        least, floor = (
            ends[0].objective[-1],
            100 * eps(self.setup.problem.like) * self.squares[number],
        )
        return sum(
            x.objective[-1] <= least + tuning.SAME_MINIMUM * abs(least) + floor for x in ends
        )

    def models(self, found: dict[int, list[Ended]]) -> Iterator[tuple[int, Factorization]]:
        setup, problem = self.setup, self.setup.problem
        stacks = [
            np.stack(x) for x in zip(*(own[0].factors for own in found.values()), strict=True)
        ]
        norms = np.array([np.linalg.norm(x, axis=1) for x in stacks], float)
        logs = np.log(np.where(norms.all(0), norms, 1)) * bool(self.options.limits.n_iter_max)
        scales = np.exp(-np.tensordot(evening(problem.plan, problem.incidence), logs, 1))
        stacks = [x * own[:, None] for x, own in zip(stacks, scales, strict=True)]
        # JAX would compile a program to take a stack apart.
        stacks = stacks if compiles_each_shape() else [asarray(x, problem.like) for x in stacks]
        for (number, ends), *factors in zip(found.items(), *stacks, strict=True):
            (_, objective, squares, times, sweeps, verdict), agreed = (
                ends[0],
                self.agreeing(number, ends),
            )
            if agreed == 1 < len(ends):
                doubt = f"; the starts disagree: only 1 of {len(ends)} reached this objective"
                verdict = verdict._replace(reason=verdict.reason + doubt)
            errors = np.sqrt(squares / self.squares[number]).tolist()
            history = (objective + setup.constant).tolist(), errors, times.tolist()
            counts: Any = {"n_starts": len(ends), "n_best": max(agreed, 1), **verdict._asdict()}
            report = Report(*history, sweeps, verdict.status is Status.CONVERGED, **counts)
            factors = [asarray(factor, problem.like) for factor in factors]
            if math.isfinite(objective[-1]):
                yield number, Factorization._of(factors, report, setup.record)


def _ordinary(data: Many, setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flag the tensors that need no care of their own. Also return their squares and counts."""
    axes, loss = tuple(range(1, data.values.ndim)), setup.problem.loss
    squares = to_numpy(abs2(data.values).sum(axes)).astype(float)
    seen: Any = None if data.weights is None else to_numpy(data.weights > 0)
    counts = np.full(len(squares), data.stored) if seen is None else seen.sum(axes)
    reach = safe_reach(data.values)
    fine = (counts / reach < squares) & (squares < counts * reach)
    if domain := loss._domain():
        outside = to_numpy(domain[0](data.values))
        fine &= ~(outside if seen is None else outside & seen).any(axes)
    for axis in () if seen is None else axes:  # a slice with nothing observed
        fine &= seen.any(tuple(a for a in axes if a != axis)).all(1)
    batched = loss.is_least_squares or defines(loss, "gradient")
    return fine & (batched and setup.problem.sizes is None), squares, counts


def _failed(setup: Setup, cause: Exception) -> Factorization:
    problem, reason = setup.problem, f"not fitted: {cause}"
    report = Report([math.inf], [math.inf], [0.0], 0, False, reason, status=Status.DIVERGED)
    return Factorization._of(
        [full(x, 0, problem.like) for x in problem.shapes], report, setup.record
    )


def _may_cancel(model: Factorization) -> bool:
    """Say quickly whether its components' squares add up to much more than its own."""
    factors = map(to_numpy, model.factors)
    inner = np.prod([factor.T @ factor.conj() for factor in factors], 0).real
    return model.report.n_iter > 0 and not inner.trace() < 1.05 * inner.sum()


def _warn(models: Sequence[Factorization]) -> None:
    failed = Status.DIVERGED, Status.INFEASIBLE
    if bad := [n for n, model in enumerate(models) if model.report.status in failed]:
        cause = models[bad[0]].report.reason
        warn_caller(f"there is no valid model of tensor {listing(bad, 8)}; for the first, {cause}")
    if bad := [n for n, model in enumerate(models) if _may_cancel(model) and model._degeneracy()]:
        warn_caller(f"the model is degenerate for tensor {listing(bad, 8)}: its components cancel")


def factorize_many(tensors: Any, rank: int, **options: Any) -> list[Factorization]:
    """Fit a CP model to each of many tensors of one shape, all in one batch.

    Parameters
    ----------
    tensors : sequence of dense arrays, or one array whose first axis runs over them
        On NumPy, PyTorch or JAX, and labelled or not. NaN marks a missing entry.
    rank : int
    **options
        Those of `factorize`, but for ``callback``, ``checkpoint``, ``verbose``, ``unlisted`` and
        ``differentiable``. ``mask`` and ``entry_weights`` broadcast against all the tensors. Under
        ``init="auto"`` a tensor gets a start by algebra and, unless that leaves only noise, three
        to 16 random ones, until two agree.

    Returns
    -------
    list of Factorization
        Each has its own report. A tensor that cannot be fitted gets factors of zeros, the status
        ``DIVERGED`` and the cause as its ``reason``, with a warning.

    Examples
    --------
    >>> import aoadmm
    >>> tensors = np.einsum("nir,njr,nkr->nijk", *np.random.default_rng(0).random((3, 5, 6, 2)))
    >>> models = aoadmm.factorize_many(tensors, 2, constraints="non_negative", random_state=0)
    >>> len(models), max(model.report.errors[-1] for model in models) < 1e-3
    (5, True)
    """
    if refused := [name for name in NOT_TAKEN if options.pop(name, None)]:
        raise TypeError(f"factorize_many takes no {refused[0]}; call factorize on each tensor")
    if isinstance(options.get("init"), str) and options["init"] == "svd":
        raise ValueError('factorize_many draws its starts, so init may be "auto" or "random"')
    family = CPFamily()
    of_data, terms, running = split_options(family, options)
    if isinstance(tensors, list | tuple) and not tensors:
        return []
    source, loss = unwrap(taken_off(tensors)[0]), as_loss(of_data.get("loss", "least_squares"))
    if len(shape := shape_of(source.tensor)) < 3 or hasattr(source.tensor, "nnz"):
        raise ValueError(f"tensors must be dense, and each of order 2 or more, but make up {shape}")
    hiding = [aligned(of_data.get(name), source, name) for name in ("mask", "entry_weights")]
    names, labels = source.mode_names and source.mode_names[1:], source.labels and source.labels[1:]
    stated = terms_by_block(terms.get("constraints"), names, [None] * (len(shape) - 1), list)
    if any(is_open(as_constraint(term)) for own in stated for term in own):
        raise ValueError("in factorize_many, MinVolume needs its strength and its delta")
    with fitting_on(name_of(source.tensor)), undiagnosed():
        stack = dense.convert(source.tensor, *hiding, look_for_nan=True)
        arrays = (
            x if x is None else contiguous(stack.in_mode_order(x))
            for x in (stack.values, stack.weights)
        )
        data = Many(*arrays)
        # What all tensors share is checked once, on a stand-in that any loss takes.
        ones = Labelled(full(data.shape, 1, data.values), names, labels)
        setup = set_up(family, family.read(ones, rank, loss), rank, **terms)
        fine, squares, counts = _ordinary(data, setup)
        space, weights = setup.space(running.limits, running.seed), data.weights
        binary = weights is None or not bool(((weights != 0) & (weights != 1)).any())
        host = space.own_host()
        batch = Batch(data, binary, loss, space.plan, usual_rule(space), host)
        search = _Search(setup, batch, running, squares, np.maximum(counts, 1))
        found = dict(search.models(search.ends(np.flatnonzero(fine)))) if fine.any() else {}
        for n in (n for n in range(len(fine)) if n not in found):
            own = Labelled(data.values[n], names, labels), rank, loss, None
            try:
                observed = family.read(*own, None if weights is None else weights[n])
                found[n] = run(set_up(family, observed, rank, **terms), running)
            except (ValueError, FloatingPointError) as error:
                found[n] = _failed(setup, error)
    for message in setup.warnings:
        warn_caller(message)
    _warn(models := [found[n] for n in range(len(fine))])
    return models
