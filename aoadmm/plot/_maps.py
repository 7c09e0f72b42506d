"""The components of an image, as maps."""

from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import Labelled, aligned
from aoadmm.inputs.replay import as_it_was_fitted
from aoadmm.plot._canvas import PANEL_INCHES, Scale, plain
from aoadmm.results.base import loadings_of
from aoadmm.results.images import Image, asked_image, colour_range, image_of, is_signed

MOST_MAPS = 12


def _draw(panel: Any, values: np.ndarray, title: str, like: np.ndarray | None = None) -> None:
    like = values if like is None else like
    low, high = colour_range(like, signed := is_signed(like))
    colours = "RdBu_r" if signed else "viridis"
    drawn = panel.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation="nearest")
    panel.set(xticks=[], yticks=[], facecolor="0.85")
    panel.set_title(plain(title), fontsize="medium")
    panel.figure.colorbar(drawn, ax=panel, shrink=0.85)


def _draw_comparison(figure: Any, image: Image, model: Any, tensor: Any, mask: Any) -> None:
    if model._parts().get("") is not model:
        raise TypeError("the data can be drawn only beside a CP or a Tucker model, or a block")
    fitted = Labelled(model, model.mode_names, model.labels)
    source = as_it_was_fitted(fitted, model.steps, tensor, "the tensor")
    if hasattr(source.tensor, "tocoo"):
        raise TypeError("the data can be drawn only if it is dense")
    values = source.tensor if isinstance(source.tensor, np.ndarray) else to_numpy(source.tensor)
    seen = None if mask is None else to_numpy(aligned(mask, source, "mask"))
    found = image.compare(
        model, np.ma.filled(values + 0.0, np.nan) if np.ma.isMA(values) else values, seen
    )
    first, second, third = figure.subplots(1, 3)
    _draw(first, found.data, "data, mean")
    _draw(second, found.model, "model, mean", found.data)
    _draw(third, found.residual, "residual, root mean square")


def maps(
    model: Any, tensor: Any = None, *, modes: Any = None, shape: Any = None, mask: Any = None
) -> Any:
    """Draw each component of an image as a map, beside its spectrum.

    An image is found by the names of two modes, such as ``row`` and ``column`` or ``y`` and ``x``,
    or by a mode whose labels are the two coordinates of its pixels, as after xarray's ``stack``.

    Parameters
    ----------
    model : a fitted model
        Its twelve largest components are drawn. Of a Tucker model of order 3, those are the
        columns of the mode that is not spatial.
    tensor : array, optional
        What the model was fitted to. It is drawn on top, beside the model and the residual.
    modes : pair of modes, optional
        Those that run down and across, if their names do not tell.
    shape : pair of int, optional
        The image's rows and columns, if one mode has its pixels row by row.
    mask : array, optional
        As in `aoadmm.factorize`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import aoadmm
    >>> pixels = np.random.default_rng(0).random((8 * 9, 20))
    >>> model = aoadmm.factorize(pixels, 1, constraints="non_negative", random_state=0)
    >>> aoadmm.plot.maps(model, shape=(8, 9)).axes[0].images[0].get_size()
    (8, 9)
    """
    every = loadings_of(model)
    if modes is None and shape is None:
        image = image_of(every)
    else:
        image = asked_image([len(own.columns) for own in every], model.mode_names, modes, shape)
    if image is None:
        raise ValueError(
            "nothing says which modes are an image; give modes=(down, across), or for unfolded "
            "pixels shape=(rows, columns)"
        )
    if (leading := image.mapped_mode(model)) is None or any(own.slices for own in every):
        raise ValueError("maps are drawn of CP and coupled models, and of Tucker models of order 3")
    beside = [m for m in range(len(every)) if m not in image.modes]
    beside = beside if model._has_components or image.places is None else []
    shown = np.sort(every[leading].largest_first[:MOST_MAPS])
    abreast = 2 if len(beside) < 2 and len(shown) > 2 else 1
    rows, columns = -(-len(shown) // abreast), abreast * (1 + len(beside))
    height = 0.8 * PANEL_INCHES[1]
    size = max(3.0 * columns, 9 * (tensor is not None)), height * (rows + (tensor is not None))
    figure = below = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    if tensor is not None:
        above, below = figure.subfigures(2, height_ratios=(1, rows))
        _draw_comparison(above, image, model, tensor, mask)
    panels = (below.add_subplot(rows, columns, place + 1) for place in range(rows * columns))
    for number in shown:
        noun = "component" if model._has_components else "column"
        title = f"{noun} {number}: {every[leading].shares_text(number)}".rstrip(": ")
        _draw(next(panels), image.map(model, every, number), title)
        for mode in beside:
            column = every[mode].columns[:, [number]]
            column = abs(column) if np.iscomplexobj(column) else column
            Scale.of(every[mode]).draw(next(panels), column, ["C0"])
    return figure
