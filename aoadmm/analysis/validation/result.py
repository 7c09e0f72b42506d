"""What `validate` found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.words import counted, listing
from aoadmm.analysis.validation import slices
from aoadmm.fitting.family import family_of
from aoadmm.fitting.misfit import Misfit
from aoadmm.inputs.labels import labels_of
from aoadmm.prox import Fixed
from aoadmm.prox._pool import known_of
from aoadmm.results.description import mode_name
from aoadmm.results.stability import ambiguity, unstable

PASS_MARK = 0.95
# With fewer slices than this, each half is too small for a pass or a failure to say much.
FEW_SLICES = 12


def shared_modes(model: Any, resampled: Sequence[int]) -> list[int]:
    """Return the modes that refits to other slices of the ``resampled`` ones have in common."""
    owned = [m for mode in resampled for m in family_of(model).owned.get(mode, ())]
    return [m for m in range(len(model.factors)) if m not in (*resampled, *owned)]


def held_modes(model: Any) -> list[int]:
    """Return the modes that were fixed, or whose constraints know all their entries."""

    def known(mode: int) -> bool:
        terms = [x for x in model._record.constraints[mode] if isinstance(x, Fixed)]
        return bool(terms and np.all(known_of(terms, model._stacked()[mode].shape)[0]))

    return [m for m in range(len(model.factors)) if m in model._record.fixed_modes or known(m)]


def only_fixed_modes(model: Any, mode: int) -> bool:
    return set(shared_modes(model, [mode])) <= set(held_modes(model))


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The checks of a model. It prints as its `verdict`.

    Attributes
    ----------
    model : a fitted model
    mode : int
        The mode whose slices were resampled.
    split_half : array, shape (rank,)
        For each component of ``model``, the least congruence between independent halves, over all
        splits and all other modes. A component passes at 0.95. Where a model's columns can be
        mixed, the halves' spans are compared, along each column of ``model``. It is 0 if all the
        other modes were fixed, as nothing is then checked.
    halves : tuple of pairs
        For each split, the factors of its two halves: unit columns in the order of ``model``. A
        half's factor of ``mode`` is 0 for the slices of the other half.
    leverage : array
        For each slice, its influence on the model, from 0 to 1. The sum is the rank.
    residuals : array
        For each slice, the sum of its squared residuals over the observed entries.
    outliers : array of int
        The positions of the slices whose residual or leverage stands out.
    reasons : tuple of str
        For each outlier, which of the two it is.
    standard_errors : tuple of arrays
        For each mode, the jackknife's standard errors of that factor of ``model.normalized()``.
        They are widened by Student's t for the number of refits, so that two of them cover about
        95%. They are lower bounds if the model has not `passed`, and 0 for what was fixed.
    stability : array, shape (rank,)
        As in a `Report`, over the fit's own starts and further ones on all the data.

    Examples
    --------
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) for n in (12, 9, 10)))
    >>> tensor += 0.001 * rng.standard_normal(tensor.shape)
    >>> model = aoadmm.factorize(tensor, 2, random_state=0)
    >>> aoadmm.validate(model, tensor, random_state=0)  # doctest: +ELLIPSIS
    The model passes split-half analysis: ...
    """

    model: Any
    mode: int
    split_half: np.ndarray
    halves: tuple[tuple[list[np.ndarray], list[np.ndarray]], ...]
    leverage: np.ndarray
    residuals: np.ndarray
    outliers: np.ndarray
    reasons: tuple[str, ...]
    standard_errors: tuple[np.ndarray, ...]
    stability: np.ndarray | None = None

    @classmethod
    def _of(
        cls,
        model: Any,
        mode: int,
        scores: np.ndarray,
        misfits: Mapping[str, Misfit],
        congruence: np.ndarray,
        halves: Any,
        errors: Any,
        stability: np.ndarray,
    ) -> "Validation":
        """Find the outliers. Residuals are judged array by array, as each has its own noise."""
        leverage = slices.leverage_of(scores)
        flags = {
            f"large residual in {name}" if name else "large residual": slices.poorly_fitted(own)
            for name, own in misfits.items()
        }
        flags["high leverage"] = slices.influential(leverage)
        outliers = np.flatnonzero(np.any(list(flags.values()), axis=0))
        reasons = tuple(" and ".join(why for why, own in flags.items() if own[i]) for i in outliers)
        squares = np.sum([own.squares for own in misfits.values()], axis=0)
        of_slices = leverage, squares, outliers, reasons
        return cls(model, mode, congruence, halves, *of_slices, errors, stability)

    @property
    def passed(self) -> bool:
        """Whether every component passes split-half analysis, is unique, and is not a copy."""
        doubtful = len(self._copies) + len(unstable(self.stability))
        return bool((self.split_half >= PASS_MARK).all()) and not doubtful

    @property
    def _copies(self) -> np.ndarray:
        """The components that are typically more like another in their half than like their match.

        A surplus component often takes a share of a true one, and halves agree on that too.
        """
        if not self.model._has_components:
            return np.array([], int)
        modes, nearest = shared_modes(self.model, [self.mode]), []
        for half in (half for pair in self.halves for half in pair):
            cosines = np.min([abs(half[m].conj().T @ half[m]) for m in modes], axis=0)
            nearest.append(np.where(np.eye(len(cosines)), 0, cosines).max(0))
        return np.flatnonzero(np.median(nearest, axis=0) >= self.split_half - 1e-9)

    @property
    def outlier_labels(self) -> list[Any]:
        """The labels of the outliers, or their positions if the mode has none."""
        labels = labels_of(self.model, self.mode)
        if labels is None:
            return self.outliers.tolist()
        chosen = labels[self.outliers]
        return list(chosen) if chosen.dtype.kind in "Mm" else chosen.tolist()

    @property
    def verdict(self) -> str:
        """What the checks mean, in plain words."""
        return self._verdict(self.outlier_labels)

    @property
    def _slices(self) -> str:
        """Return, for example, ``20 samples``."""
        name, count = mode_name(self.model, self.mode), len(self.leverage)
        if name.isalpha() and not name.endswith(("s", "x", "ch", "ay")):
            return counted(count, name)
        return f"{count:,} slices of {name}"

    def _verdict(self, names: list[Any]) -> str:
        failing, least = np.flatnonzero(self.split_half < PASS_MARK), self.split_half.min()
        figures = (
            f"least congruence {np.floor(1000 * least) / 1000:.3f} in "
            f"{counted(len(self.halves), 'split')}; {PASS_MARK} passes"
        )
        halves = f"halves of the {self._slices}"
        if only_fixed_modes(self.model, self.mode):
            text = (
                "Split-half analysis cannot check this model: the halves share only factors that "
                "were fixed, on which they agree whatever the data."
            )
        elif self.passed:
            text = (
                f"The model passes split-half analysis: independent {halves} give the "
                f"same components ({figures})."
            )
        elif not (len(failing) or len(self._copies)):
            text = f"Independent {halves} agree ({figures}), but that proves little."
        elif not len(failing):
            text = (
                f"The model fails split-half analysis: the {halves} do not tell "
                f"component{'s' * (len(self._copies) > 1)} {listing(self._copies)} from another "
                f"({figures}). Try a lower rank."
            )
        else:
            advice = "Try it without the outliers, or" if names else "Try"
            text = (
                f"The model fails split-half analysis: independent {halves} disagree on "
                f"component{'s' * (len(failing) > 1)} {listing(failing)} ({figures}). {advice} a "
                "lower rank or more constraints."
            )
        if doubt := ambiguity(self.model, self.stability):
            text += f" T{doubt[1:]}."
        if (held := held_modes(self.model)) and not only_fixed_modes(self.model, self.mode):
            fixed = " and ".join(mode_name(self.model, mode) for mode in held)
            text += f" Nothing is checked of {fixed}, whose values were fixed."
        if len(self.leverage) < FEW_SLICES:
            text += f" With only {self._slices}, this is weak evidence."
        found = listing((f"{n} ({why})" for n, why in zip(names, self.reasons, strict=True)), 10)
        return f"{text} Outliers: {found}." if found else f"{text} There are no outliers."

    def __repr__(self) -> str:
        return self.verdict
