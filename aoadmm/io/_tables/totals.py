"""Totals, means and the like, which people put beside their data.

A name alone proves nothing: SD is also South Dakota, and ALL a leukaemia. So a row goes only if its
values are the statistic that it is named after.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from aoadmm._support.words import listing
from aoadmm.io._request import Request, quoted

# A statistic may be this far from what the rounded data gives, as a share of it.
ROUNDING = 0.01
# Its own last digit may add this share at the most, unless its name is a telling one.
COARSEST = 0.05


def _count(values: np.ndarray) -> np.ndarray:
    return (values == values).sum(0)


def _deviations(values: np.ndarray) -> list[np.ndarray]:
    deviation, count = np.nanstd(values, 0), _count(values)
    return [deviation, deviation * np.sqrt(count / (count - 1))]  # ddof=1 would warn of one value


def _relative_deviations(values: np.ndarray) -> list[np.ndarray]:
    return [unit * sd / np.nanmean(values, 0) for sd in _deviations(values) for unit in (1, 100)]


# Each name's pattern, and the values that a row of that name may have.
_STATISTICS: dict[str, Callable[[np.ndarray], list[np.ndarray]]] = {
    r"(.+ )?(sub ?)?total[es]?( .+)?|sum(me|a)?|somme|totaal|(ins)?gesamt"
    r"|all( .+)?|overall|合[計计]|总计|": (lambda values: [np.nansum(values, 0)]),
    r"(.+ )?(mean|average)( .+)?|avg|mittelwert|moyenne|media|平均": lambda values: [
        np.nanmean(values, 0)
    ],
    r"median": lambda values: [np.nanmedian(values, 0)],
    r"s ?d|std|st(d|andard)? ?dev(iation)?( [sp])?": _deviations,
    r"s ?e( ?m)?|st(d|andard)? ?err(or)?": (
        lambda values: [sd / np.sqrt(_count(values)) for sd in _deviations(values)]
    ),
    r"var(iance)?": lambda values: [sd**2 for sd in _deviations(values)],
    r"cv|rsd": _relative_deviations,
    r"min(imum)?": lambda values: [np.nanmin(values, 0)],
    r"max(imum)?": lambda values: [np.nanmax(values, 0)],
    r"n|count": lambda values: [_count(values)],
}
_ANY = re.compile("|".join(f"(?:{pattern})" for pattern in _STATISTICS))
# These are so seldom the name of a sample that one which is kept earns a warning.
_TELLING = re.compile(r"(grand |sub ?)?totals?|sum|mean|average|median|st(d|andard)? ?dev(iation)?")
# Ordinary data often equals these, so one that stands alone is kept.
_BY_CHANCE = re.compile(r"min|max|n|count|")
_PUNCTUATION = re.compile(r"(?<=\S) ?\(.*\)|[\W_]+")  # with a remark in brackets, as in Mean (n=3)


def _plain(label: str) -> str:
    return _PUNCTUATION.sub(" ", label.casefold()).strip()


def names_a_statistic(label: str) -> bool:
    plain = _plain(label)
    return bool(plain and _ANY.fullmatch(plain))


def is_telling(label: str) -> bool:
    return _TELLING.fullmatch(_plain(label)) is not None


def _last_digit(value: float) -> float:
    """Return the place value of the last digit that was written."""
    return 10.0 ** -len(np.format_float_positional(value).partition(".")[2])


def is_statistic(label: str, found: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a row's values are what its label says of the rows of ``others``."""
    known = (found == found) & (others == others).any(0)
    found, others = found[known], others[:, known]
    if not found.any():
        return False
    plain = _plain(label)
    compute = next(f for pattern, f in _STATISTICS.items() if re.fullmatch(pattern, plain))
    rounding = np.array([_last_digit(value) / 2 for value in found.tolist()])
    if not is_telling(label) and np.isin(found, (0, 1)).all():
        return False
    if not is_telling(label):  # among small counts, anything is within rounding
        rounding = np.minimum(rounding, COARSEST * abs(found) + (found == 0) * rounding.min())
    else:  # it may have been taken before some of the values were lost
        rounding[np.isnan(others).any(0)] = np.inf
    with np.errstate(all="ignore"):
        return any(
            (abs(found - expected) <= rounding + ROUNDING * abs(expected)).all()
            for expected in compute(others)
        )


def group_above(place: int, named: np.ndarray) -> slice:
    """Return the run of ordinary rows that ends at a subtotal, or at the block that it is in."""
    ordinary = np.flatnonzero(~named[:place])
    end = ordinary[-1] + 1 if len(ordinary) else 0
    earlier = np.flatnonzero(named[:end])
    return slice(earlier[-1] + 1 if len(earlier) else 0, end)


def to_skip(
    names: Sequence[str], proven: Sequence[bool], what: str, request: Request
) -> list[bool]:
    """Decide which of the labels that name a statistic go, and say so."""
    if sum(proven) == 1 and _BY_CHANCE.fullmatch(_plain(names[list(proven).index(True)])):
        proven = [False] * len(names)
    # Asked to skip them, it needs no proof. But N is more often nitrogen than a count.
    skip = [
        shown or (request.totals == "skip" and _plain(name) not in ("n", ""))
        for name, shown in zip(names, proven, strict=True)
    ]
    fates = list(zip(names, skip, strict=True))
    if skipped := dict.fromkeys(quoted(name) for name, goes in fates if goes):
        request.note(
            f"skipped the {what} {listing(skipped, 6)} as a summary of the others; "
            "--totals keep fits such labels too",
            warns=request.totals is None,
        )
    # Beside a Mean, an SD is suspect too.
    summed_up = any(is_telling(name) and "total" not in _plain(name) for name in names)
    suspects = (n for n, goes in fates if not goes and _plain(n) not in ("n", ""))
    if kept := dict.fromkeys(quoted(name) for name in suspects if summed_up or is_telling(name)):
        request.warn(
            f"kept the {what} {listing(kept, 6)} as data, since the others do not give those "
            "values; --totals skip drops such labels"
        )
    return skip


def statistic_names(labels: Sequence[Sequence[str]]) -> dict[int, str]:
    """Return, by place, the part of each label that names a statistic. No label at all may too."""
    found = {}
    for place, parts in enumerate(labels):
        if names := [part for part in parts if names_a_statistic(part)] or [""] * (not any(parts)):
            found[place] = names[-1]
    return found


def ordinary_rows(
    values: np.ndarray, names: dict[int, str], kind: str, request: Request
) -> np.ndarray:
    """Return a mask of the rows of a matrix that do not summarise the others."""
    keep = np.ones(len(values), bool)
    if request.totals == "keep" or len(names) in (0, len(values)):
        return keep
    named = np.isin(np.arange(len(values)), list(names))
    # Two readings: that all such names are statistics, and that only the telling ones are.
    telling = np.isin(np.arange(len(values)), [p for p, name in names.items() if is_telling(name)])
    for place, name in names.items():
        fewer = telling | (np.arange(len(values)) == place) | ~keep
        groups = (values[rows] for rows in (~named, ~fewer, group_above(place, named)))
        keep[place] = not any(is_statistic(name, values[place], group) for group in groups)
    skip = to_skip(list(names.values()), (~keep[named]).tolist(), kind, request)
    keep[named] = np.logical_not(skip)
    return keep
