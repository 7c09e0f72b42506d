"""Writing a model to a file."""

import json
import os
from typing import Any

import numpy as np

from aoadmm._support.files import atomic_write
from aoadmm.results.saving.contents import Writer

FORMAT, VERSION = "aoadmm.Factorization", 3


def save(model: Any, path: str | os.PathLike[str]) -> None:
    contents = Writer()
    # A file has the lowest version whose readers get it right: 1 knows no steps, and 2 no kinds.
    header = {"format": FORMAT, "version": 2 if model.steps else 1}
    if model._least_version > 2:
        header |= {"version": model._least_version, "kind": model._kind}
    header |= model._saved(contents) | {"report": contents.report(model.report)}
    text = np.array(json.dumps(header, allow_nan=False).encode())
    arrays: dict[str, Any] = contents.named | {"header": text} | contents.extras
    with atomic_write(path) as file:
        np.savez(file, **arrays)
