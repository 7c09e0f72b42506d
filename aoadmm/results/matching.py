"""Matching the components of two models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoadmm.results.components import unit_columns


@dataclass(frozen=True, eq=False)
class Match:
    """How the components of one model, ``a``, pair with those of another, ``b``.

    Attributes
    ----------
    score : float
        The factor match score: the mean congruence of the pairs, from 0 to 1.
    permutation : array of int, shape (a's rank,)
        For each of ``a``'s components, its partner in ``b``, so that ``b.factors[m][:,
        permutation]`` is like ``a.factors[m]``. It is -1 where ``b`` has too few.
    congruence : array, shape (a's rank,)
        For each of ``a``'s components, the product of ``by_mode``. It is 0 without a partner.
    by_mode : dict of arrays
        For each mode that was compared, by number, Tucker's congruence of the partners' columns:
        the size of their cosine.

    Examples
    --------
    >>> import aoadmm
    >>> aoadmm.compare((None, [np.eye(2), np.eye(2)]), (None, [np.eye(2), np.eye(2)]))
    Match(score=1.0000, permutation=[0, 1], congruence=[1.0, 1.0])
    """

    score: float
    permutation: np.ndarray
    congruence: np.ndarray
    by_mode: dict[int, np.ndarray]

    def __repr__(self) -> str:
        return (
            f"Match(score={self.score:.4f}, permutation={self.permutation.tolist()}, "
            f"congruence={self.congruence.round(4).tolist()})"
        )


def _assignment(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(set(best := scores.argmax(1))) == len(best):  # which spares a slow import
        return np.arange(len(best)), best
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(scores, maximize=True)


def match_of(a: Sequence[np.ndarray], b: Sequence[np.ndarray], modes: Sequence[int]) -> Match:
    """Pair the columns of two lists of factors so that the sum of congruences is greatest."""
    units = [unit_columns([factors[m] for m in modes])[1] for factors in (a, b)]
    cosines = np.minimum([abs(x.conj().T @ y) for x, y in zip(*units, strict=True)], 1)
    own, partners = _assignment(cosines.prod(0))
    permutation, by_mode = np.full(cosines.shape[1], -1), np.zeros(cosines.shape[:2])
    permutation[own], by_mode[:, own] = partners, cosines[:, own, partners]
    congruence = by_mode.prod(0)
    named = dict(zip(modes, by_mode, strict=True))
    return Match(float(congruence[own].mean()), permutation, congruence, named)


def _in_span(reference: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the directions in a factor's span that are nearest to the reference's columns."""
    vectors, sizes, _ = np.linalg.svd(unit_columns([factor])[1][0], full_matrices=False)
    basis = vectors[:, sizes > 1e-10 * sizes[0]]
    return unit_columns([basis @ (basis.conj().T @ reference)])[1][0]


def aligned_to(
    reference: Sequence[np.ndarray],
    factors: Sequence[np.ndarray],
    modes: Sequence[int],
    paired: bool = True,
) -> list[np.ndarray]:
    """Return unit columns in the order and with the signs of ``reference``, judged on ``modes``.

    If the columns are not ``paired`` into components, only each factor's span counts.
    """
    if not paired:
        return list(map(_in_span, reference, factors))
    order = match_of(reference, factors, modes).permutation
    units = [unit[:, order] for unit in unit_columns(factors)[1]]
    turns = [(u.conj() * r).sum(0) for u, r in zip(units, reference, strict=True)]
    return [unit * np.where(t == 0, 1, np.sign(t)) for unit, t in zip(units, turns, strict=True)]


def agreement(a: Sequence[np.ndarray], b: Sequence[np.ndarray], paired: bool = True) -> float:
    """Return the mean cosine between the components, or else the columns, of two models."""
    if paired:
        return match_of(a, b, range(len(a))).score
    units = unit_columns_of(a)
    pairs = zip(units, aligned_to(units, b, (), False), strict=True)
    return min(1.0, float(np.concatenate([abs((x.conj() * y).sum(0)) for x, y in pairs]).mean()))


def unit_columns_of(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the columns' directions, in factors that may differ in their number of columns."""
    return [unit_columns([factor])[1][0] for factor in factors]
