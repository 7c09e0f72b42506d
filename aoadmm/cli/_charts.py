"""Small charts as inline SVG, so that a report needs no script, font or plotting library."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from aoadmm.io._labels import label_texts

WIDTH, HEIGHT = 320, 170
LEFT, RIGHT, TOP, BOTTOM = 56, 16, 10, 24
MOST_POINTS, MOST_MARKED, MOST_BARS, MOST_NAMED = 400, 30, 10, 6
BAR_LABEL, BAR_LEFT, BAR_RIGHT = 17, 112, 58
# The characters that fit to the left of a chart.
TICK_LABEL = 7


def svg(parts: Sequence[str], description: str, width: int = WIDTH, height: int = HEIGHT) -> str:
    return (
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(description)}">'
        f"{''.join(parts)}</svg>"
    )


def text_at(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _rule(x1: float, y1: float, x2: float, y2: float, style: str = "grid") -> str:
    return f'<path class="{style}" d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}"/>'


def short(value: float, digits: int = 3) -> str:
    if 1e3 <= abs(value) < 1e5 and digits < 6:
        return f"{value:.0f}"
    return f"{value + 0:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: np.ndarray, start: float, end: float) -> "Axis":
        low, high = float(values.min()), float(values.max())
        if not high - low > max(1e-9 * abs(high), 1e-300):
            margin = max(abs(high) / 10, 1e-300) if high else 1
            low, high = low - margin, high + margin
        return cls(low, high, start, end)

    def at(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self, whole: bool = False) -> list[tuple[float, str]]:
        """Return a few round values, with just enough digits to tell them apart."""
        rough = (self.high - self.low) / 4.5
        power = 10.0 ** math.floor(math.log10(rough))
        step = max(next(m * power for m in (1, 2, 5, 10) if m * power >= rough), whole)
        counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        largest = max(abs(self.low), abs(self.high))
        digits = max(3, math.ceil(math.log10(largest / step)) + 1)
        return [(count * step, short(count * step, digits)) for count in counts]


def _thinned(y: np.ndarray, most: int = MOST_POINTS) -> np.ndarray:
    """Return which points to draw: the lowest and the highest of each run, so peaks survive."""
    if len(y) <= most:
        return np.arange(len(y))
    edges = np.linspace(0, len(y), most // 2 + 1).astype(int)
    runs = [(start, y[start:end]) for start, end in itertools.pairwise(edges)]
    kept = [start + pick(run) for start, run in runs for pick in (np.argmin, np.argmax)]
    return np.unique([0, *kept, len(y) - 1])


def frame(across: Axis, up: Axis, x_ticks: list, y_ticks: list) -> list[str]:
    parts, right, bottom = [], across.end, up.start
    for value, text in y_ticks:
        y = float(up.at(value))
        label = text_at(LEFT - 5, y + 3.5, text, "end")
        if len(text) > TICK_LABEL:  # squeezed, or the chart's edge would cut its first digits off
            fitted = f'<text textLength="{LEFT - 6}" lengthAdjust="spacingAndGlyphs"'
            label = label.replace("<text", fitted)
        parts += [_rule(LEFT, y, right, y), label]
    for value, text in x_ticks:
        x = float(across.at(value))
        edge = "start" if value == across.low else "end" if x > right - 2 * RIGHT else "middle"
        parts.append(_rule(x, bottom, x, bottom + 4, "axis"))
        parts.append(text_at(x, bottom + 17, text, edge if len(text) > 5 else "middle"))
    return [*parts, _rule(LEFT, bottom, right, bottom, "axis")]


def _dots(xs: np.ndarray, ys: np.ndarray, style: str) -> str:
    moves = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in zip(xs, ys, strict=True))
    return f'<path class="{style}" d="{moves}"/>'


def _points(xs: np.ndarray, ys: np.ndarray) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def _brief(label: str) -> str:
    return label if len(label) <= BAR_LABEL else f"{label[: BAR_LABEL - 7]}…{label[-6:]}"


def _as_numbers(labels: np.ndarray) -> np.ndarray:
    return (labels.astype(np.int64) if labels.dtype.kind == "M" else labels).astype(float)


def _label_ticks(across: Axis, labels: np.ndarray, x: np.ndarray) -> list[tuple[float, str]]:
    if labels.dtype.kind != "M":
        return across.ticks(whole=labels.dtype.kind in "iu")
    ends = [x.argmin(), x.argmax()]
    return list(zip(x[ends], label_texts(labels[ends]), strict=True))


def curve(
    labels: np.ndarray,
    y: np.ndarray,
    description: str,
    *,
    log: bool = False,
    zero: bool = False,
    band: np.ndarray | None = None,
) -> str:
    """Draw values against numbers or dates, over any ``band`` of a lower and an upper curve.

    Values that are not finite are left out.
    """
    x = _as_numbers(labels)
    log = log and bool(0 < 100 * y.min() < y.max())
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(x[order]) & np.isfinite(y[order])]
    if not len(order):
        return svg([text_at(WIDTH / 2, HEIGHT / 2, "not defined", "middle")], description)
    x, y = x[order], np.log10(y[order]) if log else y[order]
    across = Axis.around(x, LEFT, WIDTH - RIGHT)
    reach = y if band is None else np.append(y, band := band[:, order])
    up = Axis.around(np.append(reach, 0) if zero and not log else reach, HEIGHT - BOTTOM, TOP)
    x_ticks = _label_ticks(across, labels[order], x)
    y_ticks = [(v, short(10**v)) for v, _ in up.ticks(whole=True)] if log else up.ticks()
    kept = _thinned(y)
    xs, ys = across.at(x[kept]), up.at(y[kept])
    parts = frame(across, up, x_ticks, y_ticks)
    if band is not None:
        low, high = up.at(band[:, kept])
        outline = _points(np.append(xs, xs[::-1]), np.append(low, high[::-1]))
        parts.append(f'<polygon class="spread" points="{outline}"/>')
    parts.append(f'<polyline points="{_points(xs, ys)}"/>')
    return svg([*parts, _dots(xs, ys, "marks") * (len(xs) <= MOST_MARKED)], description)


def bars(
    labels: np.ndarray, values: np.ndarray, description: str, band: np.ndarray | None = None
) -> str:
    """Draw a bar for each label, or for those of the largest values if there are many."""
    shown = np.arange(len(values))
    if len(values) > MOST_BARS:
        shown = np.argsort(-np.abs(values), kind="stable")[:MOST_BARS]
    reach = values[shown] if band is None else band[:, shown]
    across = Axis.around(np.append(reach, 0), BAR_LEFT, WIDTH - BAR_RIGHT)
    pitch, zero = min(24, (HEIGHT - TOP) / len(shown)), float(across.at(0))
    parts = [_rule(zero, TOP / 2, zero, TOP / 2 + pitch * len(shown), "axis")]
    texts = label_texts(labels[shown])
    for row, (label, value) in enumerate(zip(texts, values[shown], strict=True)):
        y, x = TOP / 2 + pitch * (row + 0.5), float(across.at(value))
        parts += [
            f"<g><title>{escape(label)}: {value:.6g}</title>",
            text_at(BAR_LEFT - 6, y + 3.5, _brief(label), "end"),
            f'<rect x="{min(x, zero):.1f}" y="{y - pitch * 0.35:.1f}" '
            f'width="{abs(x - zero):.1f}" height="{pitch * 0.7:.1f}"/>',
            text_at(WIDTH - 2, y + 3.5, short(value), "end"),
            "</g>",
        ]
        if band is not None:
            low, high = across.at(reach[:, row])
            parts.append(_rule(low, y, high, y, "whisker"))
    return svg(parts, description, height=round(TOP + pitch * len(shown)))


def agreement(x: np.ndarray, y: np.ndarray, description: str) -> str:
    """Draw a point for each pair, and the line on which the two are equal."""
    both = np.concatenate([x, y])
    across, up = Axis.around(both, LEFT, WIDTH - RIGHT), Axis.around(both, HEIGHT - BOTTOM, TOP)
    diagonal = _rule(across.start, up.start, across.end, up.end, "axis")
    grid = frame(across, up, across.ticks(), up.ticks())
    return svg([*grid, diagonal, _dots(across.at(x), up.at(y), "cloud")], description)


def pairs(labels: np.ndarray, columns: np.ndarray, description: str) -> str:
    """Draw curves of shape ``(pairs, 2, labels)``, with the second of each pair dashed."""
    order = np.argsort(labels, kind="stable")
    x, columns = labels[order].astype(float), columns[:, :, order]
    across = Axis.around(x, LEFT, WIDTH - RIGHT)
    up = Axis.around(np.append(columns, 0), HEIGHT - BOTTOM, TOP)
    parts = frame(across, up, across.ticks(whole=labels.dtype.kind in "iu"), up.ticks())
    for side, style in enumerate(("half", "half other")):
        for y in columns[:, side]:
            kept = _thinned(y)
            points = _points(across.at(x[kept]), up.at(y[kept]))
            parts.append(f'<polyline class="{style}" points="{points}"/>')
    return svg(parts, description)


def overlaid(curves: Sequence[tuple[str, np.ndarray, np.ndarray]], description: str) -> str:
    """Draw named curves over each other, each against its own numbers or dates."""
    labels = np.concatenate([own for _, own, _ in curves])
    x = _as_numbers(labels)
    across = Axis.around(x, LEFT, WIDTH - RIGHT)
    up = Axis.around(np.concatenate([[0], *(y for _, _, y in curves)]), HEIGHT - BOTTOM, TOP)
    parts = frame(across, up, _label_ticks(across, labels, x), up.ticks())
    for name, own, y in curves:
        order = np.argsort(own, kind="stable")
        kept = order[_thinned(y[order], MOST_POINTS // 3)]
        points = _points(across.at(_as_numbers(own.astype(labels.dtype))[kept]), up.at(y[kept]))
        parts.append(
            f'<polyline class="slice" points="{points}"><title>{escape(name)}</title></polyline>'
        )
    return svg(parts, description)


def named_points(
    x: np.ndarray, y: np.ndarray, names: Sequence[str], marked: np.ndarray, description: str
) -> str:
    """Draw a point for each name. The ``marked`` ones stand out and, like a very few, are named."""
    across = Axis.around(np.append(1.05 * x, 0), LEFT, WIDTH - RIGHT)
    up = Axis.around(np.append(1.1 * y, 0), HEIGHT - BOTTOM, TOP)
    xs, ys, step = across.at(x), up.at(y), math.ceil(len(x) / (5 * MOST_POINTS))
    parts = [*frame(across, up, across.ticks(), up.ticks()), _dots(xs[::step], ys[::step], "marks")]
    parts.append(_dots(xs[marked[:MOST_POINTS]], ys[marked[:MOST_POINTS]], "marks below"))
    for place in range(len(x)) if len(x) <= MOST_NAMED else marked[:MOST_NAMED]:
        side = -1 if xs[place] > WIDTH / 2 else 1
        anchor = "end" if side < 0 else "start"
        parts.append(text_at(xs[place] + 5 * side, ys[place] + 3.5, _brief(names[place]), anchor))
    return svg(parts, description)
