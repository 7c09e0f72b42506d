"""Mutational signatures, in the 96 channels and the colours that the field knows them by."""

import itertools
import re
from html import escape

import numpy as np

from aoadmm.cli._charts import LEFT, RIGHT, Axis, frame, svg, text_at

_COLOURS = {
    "C>A": "#1eb4e6",
    "C>G": "currentColor",
    "C>T": "#e1322d",
    "T>A": "#a8a8a8",
    "T>C": "#96c85a",
    "T>G": "#ebb4b4",
}
CHANNELS = [f"{a}[{change}]{b}" for change, a, b in itertools.product(_COLOURS, "ACGT", "ACGT")]
# As A[C>T]G, as a change and its context in either order, or as ACG>ATG.
_SPELLINGS = [
    re.compile(pattern.replace("N", "[ACGT]"))
    for pattern in (
        r"(?P<a>N)\W?(?P<old>N)>(?P<new>N)\W?(?P<b>N)",
        r"(?P<old>N)>(?P<new>N)[\W_]+(?P<a>N)\w(?P<b>N)",
        r"(?P<a>N)\w(?P<b>N)[\W_]+(?P<old>N)>(?P<new>N)",
        r"(?P<a>N)(?P<old>N)(?P<b>N)>\w(?P<new>N)\w",
    )
]
WIDTH, HEIGHT = 760, 170


def usual_order(labels: np.ndarray) -> np.ndarray | None:
    """Return where each channel is among the labels, if they are the 96 substitutions."""
    if len(labels) != len(CHANNELS):
        return None
    places = {}
    for place, label in enumerate(map(str, labels)):
        if m := next(filter(None, (own.fullmatch(label) for own in _SPELLINGS)), None):
            places[f"{m['a']}[{m['old']}>{m['new']}]{m['b']}"] = place
    return np.array([places[name] for name in CHANNELS]) if places.keys() == {*CHANNELS} else None


def signature(values: np.ndarray, description: str) -> str:
    """Draw a bar for each of the `CHANNELS`, in per cent of their sum."""
    shares = 100 * values / (abs(values).sum() or 1)
    across, up = (
        Axis(0, 96, LEFT, WIDTH - RIGHT),
        Axis.around(np.append(shares, 0), HEIGHT - 24, 26),
    )
    parts = frame(across, up, [], [(value, f"{text}%") for value, text in up.ticks()])
    pitch, zero = (across.end - across.start) / 96, float(up.at(0))
    for group, (change, colour) in enumerate(_COLOURS.items()):
        left = float(across.at(16 * group))
        parts.append(text_at(left + 8 * pitch, 10, change, "middle"))
        parts.append(
            f'<g class="signature" fill="{colour}">'
            f'<rect x="{left + 1:.1f}" y="14" width="{16 * pitch - 2:.1f}" height="5"/>'
        )
        for place in range(16 * group, 16 * group + 16):
            x, y, name = float(across.at(place)), float(up.at(shares[place])), CHANNELS[place]
            context = text_at(4 - up.start - 7, x + 6, name[0] + name[2] + name[6], "end")
            parts.append(
                f'<rect x="{x + 1:.1f}" y="{min(y, zero):.1f}" width="{pitch - 2:.1f}" '
                f'height="{abs(y - zero):.1f}"><title>{escape(name)}: {shares[place]:.3g}%</title>'
                f'</rect><g transform="rotate(-90)">{context}</g>'
            )
        parts.append("</g>")
    return svg(parts, description, WIDTH, HEIGHT)
