"""Fitting a model's own problem again, to some of the slices."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.analysis.validation.resampling import Factors
from aoadmm.fitting.entry import refit
from aoadmm.fitting.family import Given, family_of
from aoadmm.inputs.observed import Observed
from aoadmm.prox._base import Separable
from aoadmm.prox._user import as_constraint
from aoadmm.results.base import Result
from aoadmm.results.stability import least_cosines, ties

# A refit differs little from the model, so an early stop would understate the difference.
TOL = 1e-7
# So many random starts try to fit all the data as well as the model does, in another way.
OTHER_STARTS = 4


@dataclass(frozen=True)
class Refits:
    """Each method takes a row of flags for each refit, which are true for the slices it keeps."""

    model: Result
    observed: Observed
    constraints: dict[Any, list[Any]]
    seed: int

    @property
    def terms(self) -> dict[str, Any]:
        keys = [*range(len(self.observed.shape)), *self.model._more_blocks]
        fixed = [keys[m] for m in self.model._record.fixed_modes]
        return {"constraints": self.constraints, "fixed_modes": fixed}

    def from_model(
        self, mode: int, kept: np.ndarray, sweeps: int, companions: Sequence[int] = ()
    ) -> list[Factors]:
        """The ``companions`` are modes that lose a group of slices in each refit too."""
        fits, lengths, every = [], self.observed.shape, range(len(self.model._record.constraints))
        for group, flags in enumerate(kept):
            others = {m: np.arange(lengths[m]) % len(kept) != group for m in companions}
            fits.append(self.fit({mode: flags} | others, every, 0, n_iter_max=sweeps, tol=TOL))
        return fits

    def afresh(self, mode: int, kept: np.ndarray) -> list[Factors]:
        """Fit each split's halves, from none of the model's blocks but those that were fixed."""
        return [self.half(mode, flags, number) for number, flags in enumerate(kept)]

    def half(self, mode: int, kept: np.ndarray, number: int) -> Factors:
        sweeps = family_of(self.model).n_iter_max
        return self.fit({mode: kept}, self.model._record.fixed_modes, number, n_iter_max=sweeps)

    def stability(self) -> np.ndarray:
        """Fit all the data again, and compare the model with the random starts that fit as well.

        Halves can agree on a model that is not unique, as the search leads both to the same one.
        """
        model, start = self.model, Given(self.model._as_fitted())
        rng = np.random.default_rng([self.seed, 6])
        options = {"n_init": 1 + OTHER_STARTS, "random_state": rng, **self.terms}
        fits = refit(family_of(model), self.observed, model.rank, init=start, **options).starts
        cosines = [least_cosines(model, [fit], spans=True) for fit in fits]
        if not fits:
            return least_cosines(model, [])
        own = fits[int(np.argmax([each.sum() for each in cosines]))]
        return least_cosines(model, [fit for fit in fits if ties(own, fit)], spans=True)

    def by_rows(self, mode: int) -> bool:
        """Say whether no constraint ties a mode's rows together, or tells them apart."""
        alone = Separable.ENTRIES, Separable.ROWS
        terms = map(as_constraint, self.constraints[mode])
        return all(term.uniform and term.separable in alone for term in terms)

    def fit(
        self, kept: dict[int, np.ndarray], known: Collection[int], number: int, **options: Any
    ) -> Factors:
        """Fit the ``kept`` rows of some modes, from the model's ``known`` blocks."""
        model, observed, shortened = self.model, self.observed, dict[int, np.ndarray]()
        start, family = model._as_fitted(next(iter(kept))), family_of(self.model)
        for mode, flags in kept.items():
            wide = not model._has_components and flags.sum() < start[mode].shape[1]
            observed, own = observed.without(mode, flags, self.by_rows(mode) and not wide)
            shortened |= own
        modes = [*range(len(observed.shape)), *map(model._mode_of.get, model._more_blocks)]
        rows = [shortened.get(mode, slice(None)) for mode in modes]  # type: ignore[arg-type]
        cut_down = (x[rows[m]] if m in known else None for m, x in enumerate(start))
        init = Given(cut_down) if known else "auto"
        rng = np.random.default_rng([self.seed, 5, number])
        found = refit(
            family, observed, model.rank, init=init, random_state=rng, **self.terms | options
        )
        factors = found._comparable()
        for mode, flags in shortened.items():
            factors[mode], short = np.zeros_like(start[mode]), factors[mode]
            factors[mode][flags] = short
        return [f * kept[m][:, None] if m in kept else f for m, f in enumerate(factors)]


@functools.singledispatch
def refits_of(model: Result, observed: Observed, constraints: Any, seed: int) -> Refits:
    """A kind of model with a quicker way registers its own."""
    return Refits(model, observed, constraints, seed)
