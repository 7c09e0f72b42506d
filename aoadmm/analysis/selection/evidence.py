"""What was measured at each rank, and how surely one rank predicts better than another."""

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoadmm.analysis.selection.holdout import Score
from aoadmm.results.components import cosines, unit_columns

CONSISTENT = 50.0  # components are in doubt below this core consistency
OPPOSED = -0.1  # and may be on their way to cancel, if two also have a cosine below this
FAIR_SAMPLE = 3.0  # held-out entries must show the gain on all data to this many standard errors
STEEP = 4.0  # a held-out loss this many times lower need only be lower at most entries
STANDS_OUT = 1.5  # times what the higher ranks gain for each component
HUGE = 20.0  # a gain this many times that of white noise is no accident of the noise's size,
SPREAD_IF_HUGE = 0.25  # so it need only be spread over this share of the usual number of entries
ONE_SLICE = 0.9  # a component may be an outlier if one slice has this share of its squares,
FEWEST_SLICES = 5  # in a mode that has at least so many


class Overall(NamedTuple):
    """How a model fits all the observed entries."""

    loss: float
    """The mean for an entry."""
    spread: float
    """The norm of what the entries add to the fall of ``loss`` from the last rank tried."""
    entries: float


@dataclass(frozen=True, eq=False)
class Candidate:
    rank: int
    model: Any
    score: Score
    """That of a fit which has not seen the held-out entries."""
    seen: Score
    """That of ``model``, which has."""
    overall: Overall
    leeway: float
    """The share of the held-out loss that a more thorough fit might still remove."""
    consistency: float
    agreements: list[float]
    degeneracy: str

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of rows of each mode's factor."""
        return tuple(map(len, self.model._comparable()))

    @property
    def unique(self) -> bool:
        """Whether its components can be. A matrix's are not, so their measures prove nothing."""
        return self.model._has_components and sum(length > 1 for length in self.shape) >= 3

    @property
    def others(self) -> int:
        """How many numbers it has besides its factors."""
        return sum(block.size for block in self.model._blocks()[len(self.shape) :])

    @property
    def error(self) -> float:
        return self.model.report.errors[-1]

    @property
    def agreement(self) -> float:
        return statistics.median(self.agreements or [math.nan])

    @property
    def may_cancel(self) -> bool:
        """Whether it looks like a degenerate model whose fit has stopped early."""
        if not self.unique or self.consistency >= CONSISTENT:
            return False
        units = unit_columns(self.model._comparable())[1]
        return bool(cosines(units, units).real.min() < OPPOSED)

    @functools.cached_property
    def outliers(self) -> dict[int, str]:
        """The components that are no more than noise outside one slice, each with its slices."""
        noise = self.error**2 / self.overall.entries * noise_bound(self.shape)
        found: dict[int, list[str]] = {}
        for own in self.model._loadings() if self.model._has_components else ():
            if len(own.columns) < FEWEST_SLICES or own.slices:
                continue
            squares = abs(unit_columns([own.columns])[1][0]) ** 2
            top, sizes = squares.max(0), np.sum(list(own.shares.values()), 0)
            lone = (top > ONE_SLICE) & (sizes * (1 - top) < noise) & (sizes > noise)
            for number, row in zip(np.flatnonzero(lone), squares.argmax(0)[lone], strict=True):
                where = (
                    f"index {row} of {own.name}"
                    if own.labels is None
                    else f"{own.name} {own.labels[row]}"
                )
                found.setdefault(int(number), []).append(where)
        return {number: " at ".join(places) for number, places in found.items()}

    def row(self) -> dict[str, Any]:
        return {
            "rank": self.rank,
            "error": self.error,
            "held_out_error": self.score.error,
            "held_out_loss": self.score.loss,
            "core_consistency": self.consistency,
            "agreement": self.agreement,
            "degenerate": bool(self.degeneracy),
            "converged": self.model.report.converged,
        }


def standard_errors(lower: Candidate, higher: Candidate, sharpened: bool) -> float:
    """Return the gain in held-out loss in standard errors; at most 0 if sweeps might undo it.

    Much of its variance comes from which entries were drawn. The models of all the data show that
    luck, as their gain on these entries less their gain on all. A ``sharpened`` gain takes it as a
    control variate, which is unsafe for a gain that lies in a few entries that the draw may miss.
    """
    gains, seen = lower.score.terms - higher.score.terms, lower.seen.terms - higher.seen.terms
    unit = float(max(abs(gains).max(), abs(seen).max())) or 1.0  # their squares might overflow
    gains, seen, root = gains / unit, seen / unit, math.sqrt(len(gains))
    gain = (lower.score.loss - higher.score.loss) / unit
    # One wild prediction of the lower rank is as much variance as gain, so signs count too.
    steep = 0 <= STEEP * higher.score.loss < lower.score.loss
    least = root * float(np.sign(gains).mean()) if steep else -math.inf
    luck = (lower.seen.loss - higher.seen.loss - (lower.overall.loss - higher.overall.loss)) / unit
    if sharpened and abs(luck) < FAIR_SAMPLE * root * seen.std():
        slope = float(np.clip(np.mean(gains * (seen - seen.mean())) / seen.var(), 0, 1))
        gain, gains = gain - slope * luck, gains - slope * seen
    if 0 < gain <= lower.leeway * abs(lower.score.loss) / unit:
        return 0.0
    return max(least, gain / (root * float(gains.std()) or 1e-9))


def _gain(lower: Candidate, higher: Candidate) -> float:
    return (lower.overall.loss - higher.overall.loss) / (higher.rank - lower.rank)


def noise_bound(shape: Sequence[int]) -> float:
    """Return about the most squares that a rank-1 term takes of white noise of variance 1."""
    return sum(math.sqrt(length) for length in shape) ** 2


def _bound(lower: Candidate, higher: Candidate) -> float:
    return noise_bound(lower.shape) + (higher.others - lower.others) / (higher.rank - lower.rank)


def over_white_noise(lower: Candidate, higher: Candidate) -> float:
    """Return the gain on all the data over what noise would give, if its size is the same all over.

    The variance is then twice the loss for each degree of freedom.
    """
    gain, shape, loss = max(_gain(lower, higher), 0), lower.shape, abs(higher.overall.loss)
    free = max(higher.overall.entries - higher.rank * (sum(shape) - len(shape) + 1), 0)
    return gain / loss * free / _bound(lower, higher) if loss else gain and math.inf


def over_noise(steps: Sequence[Candidate]) -> float:
    """Return the gain on all the data from the first rank to the last, over what noise would give.

    The variance is the larger of two estimates: that of `over_white_noise`, and one from the spread
    of the gain itself, which is large if it comes from a few noisy entries.
    """
    lower, higher = steps[0], steps[-1]
    if not (gain := _gain(lower, higher)) > 0:
        return 0.0
    white = over_white_noise(lower, higher)
    spread = math.hypot(*(step.overall.spread for step in steps[1:]))
    local = 4 * (higher.rank - lower.rank) * (gain / spread) ** 2 if 0 < spread < math.inf else 0.0
    return min(white, local / _bound(lower, higher) / (SPREAD_IF_HUGE if white > HUGE else 1))


def stands_out(lower: Candidate, higher: Candidate, rest: Sequence[Candidate]) -> bool:
    """Say whether a gain is above those of the ``rest``, which show what this noise gives."""
    later = [_gain(a, b) for a, b in zip([higher, *rest], rest, strict=False)]
    return bool(later) and _gain(lower, higher) > STANDS_OUT * statistics.median(later)
