"""What the four functions share: from tensorly's arguments to a fit, and back to its results."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array, callers_backend, name_of, using
from aoadmm.backend.arrays import asarray, dtype_name, real_dtype_name
from aoadmm.backend.tracing import growth, is_traced
from aoadmm.decomposition import _arguments, _start
from aoadmm.decomposition._criterion import Criterion
from aoadmm.fitting.gradients import connector, taken_off
from aoadmm.fitting.options import fitting_on
from aoadmm.fitting.runner import Runner
from aoadmm.fitting.setup import Setup, check_size, set_up
from aoadmm.fitting.terms import combined_on
from aoadmm.fitting.warnings import fitted_warnings
from aoadmm.inputs import arguments
from aoadmm.inputs.data import Data
from aoadmm.inputs.factors import matched_start
from aoadmm.inputs.groups import separate_groups
from aoadmm.inputs.labels import Labelled
from aoadmm.inputs.observed import Observed
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.result import Factorization
from aoadmm.models.cp.space import CPSpace
from aoadmm.prox import Constraint
from aoadmm.results.components import unit_columns
from aoadmm.results.diagnosis import model_warnings
from aoadmm.search.starts import fit_of
from aoadmm.solver.driver import Limits, Run
from aoadmm.solver.fit import Fit
from aoadmm.solver.forms.base import Form
from aoadmm.solver.options import Solver
from aoadmm.solver.plan import Mode

CRITERIA = ("abs_rec_error", "rec_error")
DEFAULT_SOLVER = Solver()
RIDGE = "a ridge, such as parafac's l2_reg=1e-3 * norm(tensor) ** 1.5"


class UnknownCriterion(TypeError, ValueError):
    """A wrong value, for which tensorly raises a TypeError."""


def scalars(values: Sequence[float], like: Array) -> list[Array]:
    """Return real numbers as tensorly does: each a scalar of the data's backend."""
    dtype = real_dtype_name(like)
    if name_of(like) == "jax":  # it would compile a program to unstack each length
        return [asarray(value, like, dtype) for value in values]
    return list(asarray(values, like, dtype))


def print_sweep(sweeps: int, errors: Sequence[float]) -> None:
    fall = f", decrease = {errors[-2] - errors[-1]}" if len(errors) > 1 else ""
    print(f"iteration {sweeps - 1}, reconstruction error: {errors[-1]}{fall}")


def _normalised(model: Factorization) -> Factorization:
    """Move the columns' norms into the weights."""
    norms, like = unit_columns(model.factors)[0], model.weights
    with callers_backend(), using(name_of(like), gradients=True):
        grown = [growth(f) if is_traced(f) else 1 for f in model.factors]
        each = zip(model.factors, norms, grown, strict=True)
        model.factors = [f / (asarray(n + (n == 0), like) * own) for f, n, own in each]
        model.weights = math.prod(grown, start=asarray(norms.prod(0), like))
    return model


@dataclass(frozen=True)
class Call:
    """The checked arguments of one call. It is used while the data's backend is in force."""

    observed: Observed
    rank: int
    init: Any
    fixed: set[int]
    limits: Limits
    criterion: Criterion
    random_state: Any
    verbose: bool
    notes: list[str]
    """The warnings to give."""
    traced: Array | None
    """The caller's tensor, if the model is to pass its gradient on."""

    @property
    def source(self) -> Labelled:
        return self.observed.first.source

    @property
    def data(self) -> Data:
        return self.observed.first.data

    @property
    def order(self) -> int:
        return len(self.data.tensor.shape)

    @property
    def free(self) -> list[int]:
        return [mode for mode in range(self.order) if mode not in self.fixed]

    @property
    def generated(self) -> bool:
        return isinstance(self.init, str)

    @property
    def singular(self) -> bool:
        return self.generated and self.init == "svd"

    @functools.cached_property
    def seed(self) -> int:
        # tensorly's SVD start gives one answer without a seed, and programs rely on that.
        unseeded = self.singular and self.random_state is None
        return 0 if unseeded else arguments.seed_of(self.random_state)

    def by_mode(self, value: Any, name: str) -> dict[int, float]:
        return _arguments.by_mode(value, name, self.order, self.source.mode_names)

    def tensorlys_start(
        self, *, repeats: int = 5, exact: bool = False, non_negative: bool = False
    ) -> list[np.ndarray]:
        """Return the factors that tensorly generates, on the host."""
        factors = [np.empty((length, 0)) for length in self.data.tensor.shape]
        # A generator is drawn from before it gives the seed, so that the draws are tensorly's.
        drawn_from = isinstance(self.random_state, np.random.RandomState | np.random.Generator)
        seed = 0 if drawn_from else self.seed
        if self.singular:
            options = {"exact": exact, "non_negative": non_negative}
            rng = np.random.default_rng(seed)
            factors = _start.singular(self.data, self.rank, rng, repeats=repeats, **options)
        lacking = [(len(factor), self.rank - factor.shape[1]) for factor in factors]
        fillers = _start.uniform(self.random_state, seed, lacking)
        factors = [np.hstack(parts) for parts in zip(factors, fillers, strict=True)]
        for factor, rows in zip(factors, self.data.unseen, strict=True):
            factor[[] if rows is None else rows] = 0
        return factors

    def given_start(self, spread: bool = False) -> Any:
        return _start.given(self.init, self.data, self.rank, self.free, spread)

    def solvers_start(
        self, terms: Mapping[int, Sequence[Constraint]], non_negative: bool = False
    ) -> Any:
        """Return the caller's start, or one that leaves the free factors to the solver."""
        if not self.generated:
            return self.given_start()
        if not self.fixed:
            return self.init
        factors: list[Any] = [None] * self.order
        for m, factor in enumerate(self.tensorlys_start(exact=True, non_negative=non_negative)):
            if m in self.fixed:  # the solver takes a fixed factor as it is, so it is made feasible
                like, listed = self.data.tensor.like, list(terms.get(m, ()))
                mode = Mode.of(combined_on(listed, factor.shape, like, f"mode {m}"), False)
                factors[m] = mode.project(asarray(factor[None], like))[0]
        return None, factors

    def set_up(
        self, constraints: Mapping[int, Any], init: Any, solver: Solver = DEFAULT_SOLVER
    ) -> Setup:
        return set_up(
            CPFamily(),
            self.observed,
            self.rank,
            constraints=constraints,
            init=init,
            fixed_modes=self.fixed,
            solver=solver,
        )

    def fit(
        self, setup: Setup, search: bool = False, form: Form | None = None, **parts: Any
    ) -> Fit:
        """Return the solver's fit with tensorly's rule. ``search`` improves on the start."""
        parts.setdefault("rule", self.criterion if self.criterion.tol else None)
        kind = "svd" if self.singular else "random"
        space = CPSpace(setup.problem, self.limits, self.seed, CP, form)
        return fit_of(space, kind, search=search, **parts)

    def solved(
        self,
        setup: Setup,
        fit: Fit,
        normalize: bool = False,
        watch: Callable[[Factorization], bool] | None = None,
    ) -> Factorization:
        """Take the sweeps. ``watch`` sees the start and each sweep's model, and may stop them."""

        def make_model(blocks: list[Array], report: Any) -> Factorization:
            factors = setup.outward(blocks, report)
            names: Any = {"mode_names": self.source.mode_names, "labels": self.source.labels}
            terms: Any = {"constraints": setup.record.constraints, "loss": setup.problem.loss}
            return Factorization(
                factors, report, unlisted=self.source.unlisted or "zero", **terms, **names
            )

        def shown(model: Factorization) -> Factorization:
            return _normalised(model) if normalize else model

        def after_sweep(runs: Sequence[Run]) -> bool:
            if self.verbose:
                print_sweep(run.sweeps, runner.error(np.array(run.squares[-2:])).tolist())
            return watch is not None and watch(shown(runner.model_of(run)))

        connected = connector(setup, self.traced)
        runner, (run,) = Runner(fit, setup, make_model=make_model), fit.begin([0])
        if watch is not None:
            fit.finish([start := Run(run.state)])
            watch(shown(runner.model_of(start)))
        watched = self.verbose or watch is not None
        interrupted = fit.complete([run], after_sweep if watched else None, watched)
        fit.finish([run])
        model = runner.concluded(run, run.objective[-1:], interrupted)
        if self.verbose:
            print(f"PARAFAC after {run.sweeps} iterations: {model.report.reason}")
        found = [*model_warnings(model), *fitted_warnings(setup, model)]
        self.notes.extend(note.replace("a Ridge penalty", RIDGE) for note in found)
        return shown(connected(model))

    def scalars(self, values: Sequence[float]) -> list[Array]:
        return scalars(values, self.data.tensor.like)

    def tell(self, callback: Callable[..., Any], model: Any, error: float) -> bool:
        """Call the callback, and say whether it returned True."""
        (scalar,) = self.scalars([error])
        with callers_backend():
            answer = callback(model, scalar)
        is_flag = getattr(answer, "shape", None) == () and dtype_name(answer) == "bool"
        return answer is True or (is_flag and bool(answer))

    def errors_of(self, model: Factorization) -> list[Array]:
        return self.scalars(model.report.errors[: model.report.n_iter])


@contextmanager
def calling(
    tensor: Any,
    rank: Any,
    *,
    n_iter_max: Any,
    init: Any,
    svd: Any,
    tol: Any,
    cvg_criterion: Any,
    random_state: Any,
    verbose: Any,
    mask: Any,
    fixed_modes: Any,
    differentiable: bool,
) -> Iterator[Call]:
    """Check the arguments that all four functions have, and switch to the data's backend."""
    began, sweeps = time.perf_counter(), arguments.whole_number(n_iter_max, "n_iter_max", 0)
    _arguments.check_svd(svd)
    if isinstance(init, str) and init not in ("svd", "random"):
        raise ValueError(
            f"unknown init {init!r}; give svd, random, a CPTensor or (weights, factors)"
        )
    if cvg_criterion not in CRITERIA:
        known = " and ".join(CRITERIA)
        raise UnknownCriterion(
            f"unknown cvg_criterion {cvg_criterion!r}; the known ones are {known}"
        )
    criterion = Criterion(_arguments.number(tol, "tol", -math.inf), cvg_criterion == CRITERIA[0])
    limits = Limits(sweeps, max(criterion.tol, 0.0), None, began)
    tensor, traced = taken_off(tensor, differentiable)
    observed = CPFamily().read(tensor, rank, mask=mask)
    with fitting_on(observed.backend):
        source, data = observed.first.source, observed.first.data
        shape, notes = data.tensor.shape, list(data.warnings)
        rank = _arguments.rank_of(rank, shape)
        check_size(CPFamily(), observed, rank)
        fixed = fixed_modes.tolist() if hasattr(fixed_modes, "tolist") else fixed_modes
        fixed = arguments.modes_of(fixed, len(shape), source.mode_names, "fixed_modes")
        init = matched_start(init, source, fixed)
        notes += separate_groups(observed, fixed)
        yield Call(
            observed,
            rank,
            init,
            fixed,
            limits,
            criterion,
            random_state,
            bool(verbose),
            notes,
            traced,
        )
    for note in notes:
        warn_caller(note)
