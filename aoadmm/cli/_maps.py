"""Charts of a matrix over two scales, as inline SVG: contour lines, and colours."""

import base64
import itertools
import struct
import zlib

import numpy as np

from aoadmm.cli._charts import (
    BOTTOM,
    HEIGHT,
    LEFT,
    RIGHT,
    TOP,
    WIDTH,
    Axis,
    frame,
    short,
    svg,
    text_at,
)
from aoadmm.results.images import colour_range, is_signed

LEVELS = np.arange(0.1, 1, 0.1)
SHADES = 5
# More cells than this along a side are thinned, which keeps a page small.
MOST_CELLS = 64
LARGE = 400, 320
# The colours between which a raster's are interpolated: from dark to light, and through white.
_RISING = [(22, 18, 68), (40, 78, 140), (30, 146, 140), (120, 200, 90), (250, 236, 90)]
_SIGNED = [(30, 80, 160), (130, 175, 220), (247, 247, 247), (238, 150, 120), (175, 40, 35)]
_GAP = 150, 150, 150


def _placed(
    across: np.ndarray, up: np.ndarray, values: np.ndarray, size: tuple[int, int] = (WIDTH, HEIGHT)
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Return the places of the columns and rows that are drawn, their values, and the frame."""
    columns, rows = (
        np.argsort(scale)[np.unique(np.linspace(0, len(scale) - 1, MOST_CELLS).round().astype(int))]
        for scale in (across, up)
    )
    x, y = Axis.around(across, LEFT, size[0] - RIGHT), Axis.around(up, size[1] - BOTTOM, TOP)
    parts = frame(x, y, x.ticks(), y.ticks())
    return x.at(across[columns]), y.at(up[rows]), values[np.ix_(rows, columns)], parts


def _crossings(xs: np.ndarray, ys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the segments along which ``values`` is 0, as rows of ``x1, y1, x2, y2``."""
    points = np.stack([*np.meshgrid(xs, ys), values], axis=2)
    corners = [points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]]
    starts = np.stack(corners, axis=2).reshape(-1, 3)
    ends = np.stack([*corners[1:], corners[0]], axis=2).reshape(-1, 3)
    # Going round a cell, the sign changes an even number of times, so the crossings pair up.
    crossed = (starts[:, 2] > 0) != (ends[:, 2] > 0)
    starts, ends = starts[crossed], ends[crossed]
    share = starts[:, 2:] / (starts[:, 2:] - ends[:, 2:])
    return (starts + share * (ends - starts))[:, :2].reshape(-1, 4)


def contours(across: np.ndarray, up: np.ndarray, values: np.ndarray, description: str) -> str:
    """Draw a line at each tenth of the largest value, and in another colour below 0."""
    width, height = LARGE
    xs, ys, values, parts = _placed(across, up, values / (abs(values).max() or 1), LARGE)
    middle = (height - BOTTOM + TOP) / 2
    parts.append(text_at((LEFT + width - RIGHT) / 2, height + 8, "emission, nm", "middle"))
    parts.append(
        f'<g transform="rotate(-90)">{text_at(-middle, 16, "excitation, nm", "middle")}</g>'
    )
    for level in (*LEVELS, *-LEVELS):
        segments = _crossings(xs, ys, values - level)
        if moves := "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*row) for row in segments):
            style, strength = "level" if level > 0 else "level below", 0.3 + 0.75 * abs(level)
            parts.append(f'<path class="{style}" opacity="{strength:.2f}" d="{moves}"/>')
    return svg(parts, description, width, height + 14)


def _edges(places: np.ndarray) -> np.ndarray:
    return np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])


def signed_map(
    across: np.ndarray, up: np.ndarray, values: np.ndarray, top: float, description: str
) -> str:
    """Draw positive cells red and negative ones blue, fully so at ``top``. Gaps are grey."""
    xs, ys, values, parts = _placed(across, up, values)
    shades = np.nan_to_num((SHADES * values / top).round().clip(-SHADES, SHADES), nan=SHADES + 1)
    left, low = _edges(xs).round(), _edges(ys).round(1)
    boxes: dict[float, list[str]] = {}
    for row, line in enumerate(shades):
        cuts = np.flatnonzero(np.diff(line, prepend=np.inf, append=np.inf))
        for first, last in itertools.pairwise(cuts):
            box = f"M{left[first]:g} {low[row]:g}H{left[last]:g}V{low[row + 1]:g}H{left[first]:g}"
            boxes.setdefault(line[first], []).append(box)
    boxes.pop(0, None)
    cells = [
        f'<path class="{"gap" if shade > SHADES else "over" if shade > 0 else "under"}" '
        f'opacity="{min(1, abs(shade) / SHADES):g}" d="{"".join(drawn)}"/>'
        for shade, drawn in boxes.items()
    ]
    return svg([*parts, *cells], description)


def _png(shades: np.ndarray, colours: list[tuple[int, int, int]]) -> str:
    """Return the address of a picture whose pixels are shades from 0 to 254, or 255 for a gap."""
    stops = np.linspace(0, 254, len(colours))
    palette = np.column_stack([np.interp(range(255), stops, own) for own in np.transpose(colours)])
    chunks = {
        b"IHDR": struct.pack(">2I5B", *shades.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE": np.vstack([palette, _GAP]).astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(shades.astype(np.uint8), ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    file = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    return f"data:image/png;base64,{base64.b64encode(file).decode()}"


def raster(values: np.ndarray, description: str, like: np.ndarray | None = None) -> str:
    """Draw pixels with the first row on top, beside a key to the colours, which suit ``like``."""
    like = values if like is None else like
    low, high = colour_range(like, signed := is_signed(like))
    shades = np.nan_to_num((254 * (values - low) / (high - low)).clip(0, 254).round(), nan=255)
    colours, room = _SIGNED if signed else _RISING, WIDTH - 64
    pixel = min(room / values.shape[1], room / len(values))
    width, height = max(pixel * values.shape[1], 40), max(round(pixel * len(values)), 40)
    pictures = (shades, 0, width), (np.arange(254, -1, -2)[:, None], width + 6, 9)
    parts = [
        f'<image x="{x:.0f}" width="{across:.0f}" height="{height}" preserveAspectRatio="none" '
        f'href="{_png(own, colours)}"/>'
        for own, x, across in pictures
    ]
    parts += [text_at(width + 19, y, short(x), "start") for y, x in ((9, high), (height - 1, low))]
    return svg(parts, description, height=height + 2)
