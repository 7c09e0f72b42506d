"""Which slices are outliers, by their residual or their leverage."""

import math

import numpy as np

from aoadmm.backend.arrays import abs2
from aoadmm.fitting.misfit import Misfit
from aoadmm.results.components import unit_columns

# A residual stands out at this many times the usual one, if that is also so many robust standard
# deviations of its logarithm. Lower values catch milder faults, and flag more sound slices.
RESIDUAL_RATIO, RESIDUAL_DEVIATIONS = 1.6, 4.0
# Below this share of the data's size, residuals are those of rounding and of the fit's tolerance.
EXACT = 1e-4
# Leverage stands out at this many times the mean, if its odds are so many times the median's.
LEVERAGE_RATIO, LEVERAGE_ODDS = 3.0, 25.0


def leverage_of(factor: np.ndarray) -> np.ndarray:
    """Return the diagonal of the projection on the factor's columns, which may be dependent."""
    vectors, values, _ = np.linalg.svd(unit_columns([factor])[1][0], full_matrices=False)
    return abs2(vectors[:, values > 1e-10 * values[0]]).sum(1)


def poorly_fitted(misfit: Misfit) -> np.ndarray:
    """Flag large residuals. Noise often grows with the signal, so a strong slice may have more."""
    seen, flags = misfit.counts > 0, np.zeros(len(misfit.counts), bool)
    rms, sizes = misfit.rms[seen], np.sqrt(misfit.fitted[seen] / misfit.counts[seen])
    floor = EXACT * np.median(sizes) + 1e-300
    rms, sizes = np.maximum(rms, floor), np.maximum(sizes, floor)
    # The residual's trend with the size, as the median of the slopes between pairs of slices.
    x, y = np.log(sizes), np.log(rms)
    order, half = np.argsort(x), len(x) // 2
    runs, rises = (v[order[-half:]] - v[order[:half]] for v in (x, y))
    slope = np.clip(np.median(rises / np.maximum(runs, 1e-3)), 0, 1)
    # A weak slice is still allowed the usual residual, which may be the detector's own noise.
    excess = y - slope * (x - np.median(x))
    excess -= np.median(excess)
    spread = 1.48 * np.median(abs(excess))
    limit = max(math.log(RESIDUAL_RATIO), RESIDUAL_DEVIATIONS * spread)
    flags[seen] = (excess > limit) & (rms > RESIDUAL_RATIO * np.median(rms))
    return flags


def influential(leverage: np.ndarray) -> np.ndarray:
    """Flag the slices that shape the model far more than the others do."""
    odds = leverage / np.maximum(1 - leverage, 1e-12)
    if not odds.any():
        return odds > 0
    usual, mean = np.median(odds[odds > 0]), leverage[odds > 0].mean()
    return (leverage > min(LEVERAGE_RATIO * mean, 0.9)) & (odds > LEVERAGE_ODDS * usual)
