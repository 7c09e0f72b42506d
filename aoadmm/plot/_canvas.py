"""What the pictures share: a grid of panels, and an axis that shows a mode's labels."""

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm._support.words import counted
from aoadmm.results.base import Result, why_not
from aoadmm.results.loadings import Loadings

PANEL_INCHES, MOST_COLUMNS = (4.0, 3.1), 3
# A mode up to this long gets bars, unless its labels are numbers or dates.
MOST_BARS = 20
MOST_TICKS, LONGEST_TICK = 20, 24
MOST_SLICES = 60
STEADY = 0.97


def panels(count: int) -> tuple[Any, list[Any]]:
    pyplot = require("matplotlib.pyplot", "plot")
    rows = math.ceil(count / MOST_COLUMNS)
    columns = math.ceil(count / rows)
    size = PANEL_INCHES[0] * max(columns, 1.4), PANEL_INCHES[1] * rows + 0.4
    figure = pyplot.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def log_if_wide(axes: Any, values: np.ndarray) -> None:
    """Use a logarithmic y axis if the values are positive and span more than a decade."""
    from matplotlib import ticker

    if values.max() > 10 * values.min() > 0:
        axes.set_yscale("log")
        if values.max() < 300 * values.min():
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def checked(model: Any) -> Any:
    if not isinstance(model, Result):
        raise TypeError(why_not(model, "a picture"))
    return model


def plain(text: Any) -> str:
    """Keep matplotlib from reading a label as a formula."""
    return str(text).replace("$", r"\$")


def _tick(label: Any) -> str:
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return plain(text if len(text) <= LONGEST_TICK else f"{text[: LONGEST_TICK - 1]}…")


def _local(date: datetime.date) -> datetime.date:
    """Drop the time zone, which matplotlib would convert to UTC."""
    return date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date


def _on_a_scale(labels: np.ndarray) -> np.ndarray | None:
    """Return labels that rise or fall as numbers or dates do, or None if they are only names."""
    if labels.dtype == object:
        dates = all(isinstance(label, datetime.date) for label in labels)
        numbers = all(isinstance(label, int | float) for label in labels)
        if not (dates or numbers):
            return None
        labels = np.array(list(map(_local, labels)), object) if dates else labels.astype(float)
    elif labels.dtype.kind not in "iufM":
        return None
    # The bands of an instrument with several detectors step back a little where those overlap.
    steps = max((labels[1:] > labels[:-1]).sum(), (labels[1:] < labels[:-1]).sum())
    return labels if steps >= STEADY * (len(labels) - 1) > 0 else None


@dataclass(frozen=True, eq=False)
class Scale:
    """Where a mode's indices go along an axis."""

    title: str
    places: np.ndarray
    names: np.ndarray | None
    """Labels to write at the ticks, where the places are only positions."""
    bars: bool

    @classmethod
    def of(cls, loadings: Loadings) -> "Scale":
        return cls.along(loadings.name, loadings.labels, len(loadings.columns))

    @classmethod
    def along(cls, name: str, labels: np.ndarray | None, length: int) -> "Scale":
        title, short = plain(name), length <= MOST_BARS
        if labels is not None and (places := _on_a_scale(np.asarray(labels))) is not None:
            return cls(title, places, None, False)
        return cls(title, np.arange(length), labels, short and (labels is not None or length < 9))

    def mark(self, axis: Any) -> None:
        from matplotlib import dates, ticker

        axis.set_label_text(self.title)
        if self.names is not None:
            shown = self.places[:: math.ceil(len(self.places) / MOST_TICKS)]
            texts = [_tick(self.names[place]) for place in shown]
            crowded = axis.axis_name == "x" and (max(map(len, texts)) + 1) * len(texts) > 36
            axis.set_ticks(shown, texts, rotation=90 * crowded, fontsize="small")
        elif self.places.dtype.kind in "MO":
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        elif self.places.dtype.kind in "iu":
            axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))

    def draw(self, axes: Any, columns: np.ndarray, colours: list[Any]) -> list[Any]:
        """Draw each column over the mode, and return what a legend needs."""
        count, drawn = len(colours), []
        for number, (column, colour) in enumerate(zip(columns.T, colours, strict=True)):
            if self.bars:
                drawn.append(
                    axes.bar(self._side_by_side(number, count), column, 0.8 / count, color=colour)
                )
            elif self.names is not None:  # names have no order, so no line joins them
                drawn += axes.plot(self.places, column, ".", color=colour, markersize=5)
            else:
                marker = "." if len(column) <= 30 else None
                drawn += axes.plot(self.places, column, color=colour, marker=marker, lw=1.3)
        self.mark(axes.xaxis)
        return drawn

    def _side_by_side(self, number: int, count: int) -> np.ndarray:
        return self.places + 0.8 * ((number + 0.5) / count - 0.5)

    def draw_spread(self, axes: Any, bounds: list[np.ndarray], colours: list[Any]) -> None:
        low, high = bounds
        for number, (*ends, colour) in enumerate(zip(low.T, high.T, colours, strict=True)):
            if self.bars:
                axes.vlines(self._side_by_side(number, len(colours)), *ends, color="0.15", lw=1)
            elif self.names is not None:
                axes.vlines(self.places, *ends, color=colour, alpha=0.4)
            else:
                axes.fill_between(self.places, *ends, color=colour, alpha=0.25, lw=0)


def draw_slices(axes: Any, loadings: Loadings, shown: list[int], colours: list[Any]) -> list[Any]:
    """Draw some columns of each slice over each other, and return what a legend needs."""
    slices = loadings.slices[:: math.ceil(len(loadings.slices) / MOST_SLICES)]
    scales = [Scale.of(each) for each in slices]
    named = any(scale.names is not None for scale in scales)
    alike = len({scale.places.dtype.kind in "MO" for scale in scales}) == 1
    if named or not alike or len({each.labels is None for each in slices}) > 1:
        scales = [Scale("", np.arange(len(each.columns)), None, False) for each in slices]
    look = {"alpha": min(1, 0.25 + 1.5 / len(slices)), "lw": 0.9, "markersize": 3}
    for each, scale in zip(slices, scales, strict=True):
        drawn = []
        for number, colour in zip(shown, colours, strict=True):
            style = "." if named else "-"
            drawn += axes.plot(scale.places, each.columns[:, number], style, color=colour, **look)
        if (bounds := each.bounds) is not None:
            scale.draw_spread(axes, [own[:, shown] for own in bounds], colours)
    some = f"{len(slices)} of " * (len(slices) < len(loadings.slices))
    title = f"{plain(loadings.name)}, in {some}{counted(len(loadings.slices), 'slice')}"
    Scale(title, scales[0].places, None, False).mark(axes.xaxis)
    return [type(line)([], [], color=line.get_color()) for line in drawn]
