"""Reading a model back from its file."""

import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from aoadmm.results.base import KINDS, first_kind
from aoadmm.results.saving.archive import FORMAT, VERSION
from aoadmm.results.saving.contents import Reader
from aoadmm.results.saving.values import Arrays


class _UnreadableError(Exception):
    """A whole file that is not a model that this release can read."""


def _read(file: BinaryIO) -> tuple[dict[str, Any], Arrays]:
    with zipfile.ZipFile(file) as archive:
        # NumPy alone would not notice a flipped bit in an array's own header.
        if faulty := archive.testzip():
            raise ValueError(f"{faulty} fails its checksum")

        def array(member: str) -> np.ndarray:
            with archive.open(member) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        members = archive.namelist()
        header = json.loads(array("header.npy").item()) if "header.npy" in members else {}
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise _UnreadableError("is not a model saved by aoadmm: it has no model's header")
        if header["version"] > VERSION:
            raise _UnreadableError(
                f"has format version {header['version']}, newer than the version {VERSION} that "
                "this aoadmm reads; upgrade aoadmm"
            )
        return header, {name[:-4]: array(name) for name in members if name.endswith(".npy")}


def _build(header: dict[str, Any], arrays: Arrays) -> Any:
    if (kind := header.get("kind", first_kind())) not in KINDS:
        raise _UnreadableError(f"holds a model of the unknown kind {kind!r}; upgrade aoadmm")
    return KINDS[kind]._loaded(header, Reader(header, arrays))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model of any kind that its ``save`` wrote. Its factors are NumPy arrays.

    Nothing in the file is unpickled or run. A constraint or loss of your own comes back if it is
    registered under the same name, and is a dataclass or has no arguments. Otherwise only its
    description does, and `Factorization.transform` asks for it.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or has a newer format. The message names it.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import aoadmm
    >>> model = aoadmm.factorize(np.ones((3, 4)), 1, constraints="non_negative")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.npz")
    ...     aoadmm.load(f"{folder}/model.npz").constraints
    ((NonNegative(),), (NonNegative(),))
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            return _build(*_read(file))
        except _UnreadableError as error:
            raise ValueError(f"{name} {error}") from None
        # Damage shows as nearly any exception of zipfile, zlib, json or NumPy.
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise ValueError(f"{name} is damaged, or is not a saved model: {cause}") from error
