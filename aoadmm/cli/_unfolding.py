"""``--unfold``: two modes merged into one, whose labels are pairs of theirs."""

from dataclasses import replace

import numpy as np

from aoadmm.analysis.preparation.selection import labels_or_indices
from aoadmm.cli._terms import parse_modes
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import labels_of
from aoadmm.inputs.matching import with_axes_at
from aoadmm.io._labels import label_texts


def unfolded(data: Dataset, text: str) -> Dataset:
    """Return the data with the merged mode first."""
    pair, order = parse_modes(text, data, "--unfold"), len(data.shape)
    if len(pair) != 2 or pair[0] == pair[1] or order < 3:
        raise ValueError(f"--unfold takes two modes of three or more, but got {text!r} for {data}")
    rest = [mode for mode in range(order) if mode not in pair]
    tensor = as_dask(data.tensor) if data.layout == "streamed" else data.tensor
    tensor = with_axes_at(tensor, np.argsort([*pair, *rest]).tolist(), order)
    down, across = (np.array(label_texts(labels_or_indices(data, mode))) for mode in pair)
    pairs = np.char.add(np.char.add(down, " / ")[:, None], across).ravel()
    names = data.mode_names or tuple(f"mode{mode}" for mode in range(order))
    merged = "/".join(names[mode] for mode in pair) if data.mode_names else "pixel"
    return replace(
        data,
        tensor=tensor.reshape((len(pairs), *(data.shape[mode] for mode in rest))),
        mode_names=(merged, *(names[mode] for mode in rest)),
        labels=(pairs, *(labels_of(data, mode) for mode in rest)),
        first_index=data.first_index and (0, *(data.first_index[mode] for mode in rest)),
        _renamed=False,
    )
