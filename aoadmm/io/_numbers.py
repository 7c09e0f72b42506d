"""Numbers as people and spreadsheets write them."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from aoadmm.io._request import Request, quoted

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n", "missing"}
    | {"-", "--", "–", "—", ".", "?"}
)
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans("−–’\xa0\u202f\u2009", "--'   ", "$€£¥₹")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = r"\.\d*" if point == "." else r",\d+"
    return re.compile(
        rf"([+-]?) ?(?=[{point}]?\d)({grouped}|\d*)({fraction})?(?:[ed]([+-]?\d+))?( ?%)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUP_MARKS = str.maketrans("", "", ".,' ")


class Typed(str):
    """A number that the file stores as a number, so that no decimal mark applies to it."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value under that decimal mark: NaN if missing, None if not a number."""
    if isinstance(cell, Typed):
        return float(cell)
    text = cell.strip().lower()
    if text in MISSING:
        return math.nan
    if text in _TRUTH:
        return _TRUTH[text]
    text = text.translate(_PLAIN).strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    sign, whole, fraction, exponent, percent = match.groups("")
    value = float(f"{sign}0{whole.translate(_GROUP_MARKS)}.{fraction[1:]}e{exponent or 0}")
    return value / 100 if percent else value


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def _usual_mark(unclear: str, others: bool, delimiter: str) -> str | None:
    """Return what custom makes of ``1,234`` or ``1.234``, or None where there is no custom."""
    if "." in unclear:
        return None if delimiter == ";" else "."
    if delimiter == ";":
        return ","
    # Beside whole numbers, as in 870 and "1,234", a spreadsheet has grouped the thousands.
    return "." if delimiter == "," and others else None


def _decimal_mark(
    distinct: Sequence[str], delimiter: str, line_of: Callable[[str], int], request: Request
) -> str:
    """Return the decimal mark that the cells show."""
    shown: dict[str, str] = {}
    unclear: dict[str, str] = {}
    others = False
    for cell in distinct:
        if isinstance(cell, Typed) or ("." not in cell and "," not in cell):
            others = others or not is_missing(cell)
            continue
        if len(shown) == 1 and number(cell, next(iter(shown))) is not None:
            continue
        point, comma = number(cell, "."), number(cell, ",")
        if point is not None and comma is not None:
            if not math.isnan(point):
                unclear.setdefault("." if "." in cell else ",", cell)
        elif point is not None or comma is not None:
            shown.setdefault("." if comma is None else ",", cell)
        if len(shown) == 2:
            first = next(iter(shown.values()))
            raise request.error(
                f"{quoted(cell)} and {quoted(first)} on line {line_of(first)} have different "
                "decimal marks; one file must use one (see --decimal)",
                line_of(cell),
            )
    if shown or not unclear:
        return next(iter(shown), ".")
    cell = next(iter(unclear.values()))
    mark = _usual_mark(cell, others, delimiter) if len(unclear) == 1 else None
    if mark is None:
        raise request.error(
            f"{quoted(cell)} is ambiguous, as its mark may set off decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,",
            line_of(cell),
        )
    if "," in cell:
        request.warn(
            f"read {quoted(cell)} on line {line_of(cell)} as {number(cell, mark):g}; "
            f"if that is wrong, give --decimal {'.' if mark == ',' else ','}"
        )
    return mark


def numbers(
    cells: Sequence[str],
    delimiter: str,
    line_at: Callable[[int], int],
    request: Request,
    advice: str = "",
) -> np.ndarray:
    """Return cells as floats, with NaN for the missing. All share one decimal mark."""
    if request.decimal == "." or (request.decimal is None and delimiter != ";"):
        with contextlib.suppress(ValueError):
            plain = ("nan" if cell in ("", "NA") else cell for cell in cells)
            values = np.fromiter(map(float, plain), float, len(cells))
            if not np.isinf(values).any():
                return values

    def line_of(cell: str) -> int:
        return line_at(cells.index(cell))

    distinct = list(dict.fromkeys(cells))
    mark = request.decimal or _decimal_mark(distinct, delimiter, line_of, request)
    parsed = {}
    for cell in distinct:
        value = parsed[cell] = number(cell, mark)
        if value is None or math.isinf(value):
            infinite = value is not None or cell.strip(" +-").lower() in ("inf", "infinity")
            fault = "infinite" if infinite else "not a number"
            given = f" under --decimal {mark}" if request.decimal else ""
            advice = advice or "leave a missing value empty, or write NA"
            raise request.error(
                f"{quoted(cell.strip())} is {fault}{given}; {advice}", line_of(cell)
            )
    return np.fromiter(map(parsed.__getitem__, cells), float, len(cells))
