"""From the measures of each rank to a recommendation."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from aoadmm._support.words import listing
from aoadmm.analysis.selection.evidence import (
    CONSISTENT,
    HUGE,
    STANDS_OUT,
    STEEP,
    Candidate,
    over_noise,
    over_white_noise,
    standard_errors,
    stands_out,
)
from aoadmm.analysis.selection.result import Recommendation

# The standard errors by which a rank must predict better; a surplus component loses by one or more
# on average. The bar follows from the gain on all the data, which no draw affects.
BAR_NOISE = 2.0  # if noise would give as much
BAR_ABOVE_NOISE = 1.5  # if it would not
BAR_STANDS_OUT = -1.0  # if higher ranks gain far less too, so that it need only not be refuted
CLOSE = 1.0  # this near the bar, the other rank is defensible too
EXACT = 1e-4  # below this held-out error, a better one is rounding or further convergence
AGREED = 0.9  # if no start agrees this well, the reason says so; as chance does, it decides nothing
# Doubts give way if each added component halves the loss, or if they explain much together.
LARGE_FALL = math.log(2)
LARGE_SHARE = 0.02  # of the data's sum of squares
ELBOW = 5.0  # an elbow lowers the loss's logarithm this many times as fast as any higher rank


def _fall(lower: Candidate, higher: Candidate) -> float:
    """Return by how much each added component lowers the logarithm of the loss."""
    if min(lower.overall.loss, higher.overall.loss) <= 0:
        return math.inf if lower.overall.loss > 0 == higher.overall.loss else 0.0
    return math.log(lower.overall.loss / higher.overall.loss) / (higher.rank - lower.rank)


def _far_beats(lower: Candidate, higher: Candidate) -> bool:
    # Components that oppose each other can explain a large share and still mean nothing.
    large = min(lower.error, 1) ** 2 - higher.error**2 > LARGE_SHARE and not higher.may_cancel
    return large or _fall(lower, higher) > LARGE_FALL


def _adds_outliers(lower: Candidate, higher: Candidate) -> bool:
    """Say whether all the components that a rank adds are outliers."""
    return higher.rank - len(higher.outliers) <= lower.rank - len(lower.outliers)


def _outliers(candidate: Candidate) -> str:
    found = candidate.outliers.items()
    return listing(f"component {number} describes only {where}" for number, where in found)


@dataclass(frozen=True)
class _Advice:
    candidates: Sequence[Candidate]

    def above(self, candidate: Candidate) -> Sequence[Candidate]:
        return self.candidates[self.candidates.index(candidate) + 1 :]

    def above_noise(self, lower: Candidate, higher: Candidate) -> bool:
        return over_noise([c for c in self.candidates if lower.rank <= c.rank <= higher.rank]) > 1

    def is_evident(self, lower: Candidate, higher: Candidate) -> bool:
        """Say whether all the data shows a gain so clearly that held-out entries have no say.

        Their loss may lie mostly in one large sample. But noise cannot take most of a loss, and
        where the gains drop at once to those of white noise, the ones before are not noise.
        """
        if over_white_noise(lower, higher) > HUGE and _fall(lower, higher) > math.log(STEEP):
            return self.above_noise(lower, higher)
        steps = itertools.pairwise([lower, higher, *self.above(higher)])
        gains = list(itertools.starmap(over_white_noise, steps))
        count = sum(1 for _ in itertools.takewhile(lambda gain: gain > STANDS_OUT, gains))
        return 0 < count < len(gains) and gains[count] <= 1

    def margin(self, lower: Candidate, higher: Candidate) -> float:
        """Return the standard errors by which a rank clears the bar for beating a lower one."""
        if lower.score.error <= EXACT:
            return -math.inf
        if self.is_evident(lower, higher):
            return math.inf
        if not self.above_noise(lower, higher):
            return standard_errors(lower, higher, sharpened=False) - BAR_NOISE
        clear = stands_out(lower, higher, self.above(higher))
        bar = BAR_STANDS_OUT if clear else BAR_ABOVE_NOISE
        return standard_errors(lower, higher, sharpened=True) - bar

    def doubt(self, candidate: Candidate) -> str:
        """Say why a rank's components may not be real."""
        if candidate.degeneracy:
            return "has components that cancel each other"
        # Noise also lowers the core consistency of real components, if they are alike.
        higher = self.above(candidate)
        if higher and not any(self.above_noise(candidate, other) for other in higher):
            return ""
        lower = [c for c in self.candidates if c.rank <= candidate.rank]
        measured = [c for c in lower if not math.isnan(c.consistency)]
        if candidate.unique and measured and (last := measured[-1]).consistency < CONSISTENT:
            verb = "has" if last is candidate else f"follows rank {last.rank}, which has"
            return f"{verb} a core consistency of {last.consistency:.3g}"
        return ""

    def climb(self) -> tuple[list[Candidate], Candidate | None]:
        """Return the ranks that each beat the last, and the next that would but for a doubt."""
        sound = [c for c in self.candidates if not c.degeneracy]
        steps, passed = [(sound or self.candidates)[0]], None
        last = steps[0]
        for candidate in self.above(last):
            if _adds_outliers(last, candidate):
                last = candidate  # a higher rank must gain more than those do
            if last is candidate or self.margin(last, candidate) <= 0:
                continue
            excused = not candidate.degeneracy and _far_beats(last, candidate)
            if excused or not self.doubt(candidate):
                steps, passed, last = [*steps, candidate], None, candidate
            else:
                passed = passed or candidate
        return steps, passed

    def elbow(self, steps: Sequence[Candidate]) -> Candidate | None:
        """Return the step, if not the last, after which every gain is minor."""
        for lower, step in itertools.pairwise(steps[:-1]):
            rest = self.above(step)
            later = max(_fall(a, b) for a, b in zip([step, *rest], rest, strict=False))
            if _fall(lower, step) > max(LARGE_FALL, ELBOW * later) and later < LARGE_FALL:
                return step
        return None

    def choose(self) -> tuple[Candidate, Candidate | None, str]:
        """Return the best rank, another that is defensible, and what there is to say of others."""
        steps, passed = self.climb()
        best = steps[-1]
        if passed and (elbow := self.elbow(steps)):
            # The gains never level off, so the residual has structure: a small one proves little.
            more = f"rank {passed.rank} {self.doubt(passed)}"
            return elbow, best, f"it predicts somewhat better, but so do higher ranks, and {more}"
        if passed and passed.degeneracy:
            return best, None, f"Rank {passed.rank} predicts better still, but {self.doubt(passed)}"
        if passed:
            return best, passed, f"it predicts somewhat better still, but {self.doubt(passed)}"
        if added := [c for c in self.above(best) if _adds_outliers(best, c)]:
            remark = (
                f"Rank {added[-1].rank} only adds outliers, which are better masked or left out"
            )
            return best, None, f"{remark}: {_outliers(added[-1])}"
        if len(steps) > 1 and self._barely_beats(steps[-2], best):
            return best, steps[-2], "the held-out entries barely tell the two apart"
        for other in self.above(best)[:1]:
            close = self.margin(best, other) > -CLOSE and self.above_noise(best, other)
            if close and not other.degeneracy:
                return (
                    best,
                    other,
                    "it fits better than noise would, but not surely on held-out entries",
                )
        return best, None, ""

    def _barely_beats(self, lower: Candidate, higher: Candidate) -> bool:
        least = min(self.margin(lower, higher), standard_errors(lower, higher, sharpened=True))
        return least < CLOSE and not self.is_evident(lower, higher)

    def reason(self, best: Candidate, other: Candidate | None, remark: str) -> str:
        candidates = self.candidates
        facts = [f"held-out error {best.score.error:.3g}"]
        facts += [f"core consistency {best.consistency:.3g}"] * (not math.isnan(best.consistency))
        facts += [f"agreement {best.agreement:.2f}"] * bool(best.agreements)
        lower = candidates[: candidates.index(best)]
        if len(candidates) == 1:
            claim = "is the only one tried"
        elif not lower:
            claim = "is the lowest tried"
        elif all(candidate.degeneracy for candidate in lower):
            claim = "is the lowest whose components do not cancel each other"
        elif other in lower or min(c.score.loss for c in lower) < best.score.loss:
            claim = "fits better than lower ranks"
        else:
            claim = "predicts better than lower ranks"
        text = f"Rank {best.rank} ({', '.join(facts)}) {claim}"
        if self.above(best) and not remark:
            text += ", and no higher one predicts measurably better"
        if remark:
            text += f". Rank {other.rank} is defensible too: {remark}" if other else f". {remark}"
        if lower and not self.above(best):
            text += f". Rank {best.rank} is the highest tried, so a higher one may be better"
        if best.outliers:
            text += f". It has outliers, which are better masked or left out: {_outliers(best)}"
        if best.degeneracy:
            return (
                f"{text}. No model tried can be recommended, as each has components that cancel "
                "each other: try lower ranks, non-negativity or a Ridge penalty."
            )
        doubt = self.doubt(best)
        if not doubt and best.unique and max(best.agreements, default=1) < AGREED:
            doubt = "differs from start to start"
        return f"{text}. Read its components with care: it {doubt}." if doubt else f"{text}."


def recommend(candidates: Sequence[Candidate]) -> Recommendation:
    """Climb through the ranks, to each that predicts better and is sound or much better."""
    advice = _Advice(candidates)
    best, other, remark = advice.choose()
    rank = Recommendation(best.rank)
    rank.reason = advice.reason(best, other, remark)
    rank.alternative = other.rank if other else None
    return rank
