"""From a path to the reader of its format."""

from pathlib import Path
from typing import Any

from aoadmm.io._bundled import BUNDLED
from aoadmm.io._dataset import Dataset
from aoadmm.io._numpy import read_npy, read_npz
from aoadmm.io._request import Request


def read(path: Any) -> Dataset:
    """Read a ``.npy`` or ``.npz`` file, or a bundled data set."""
    if path in BUNDLED:
        return BUNDLED[path]()
    request = Request(Path(path))
    return read_npz(request) if request.path.suffix == ".npz" else read_npy(request)
