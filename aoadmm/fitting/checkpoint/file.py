"""Saving a fit in progress, and resuming it.

A checkpoint is a NumPy ``.npz`` with no pickle. Its ``header`` is UTF-8 JSON, with the format's
name and version, the settings, the seed, ``n_iter_max``, and what `schema` describes. Its
``sketch`` identifies the data; if that is several arrays, ``sketch_1`` and so on follow.
"""

import glob
import json
import math
import os
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.files import atomic_write
from aoadmm._support.memory import check_memory
from aoadmm.fitting.checkpoint import format_1, schema
from aoadmm.fitting.checkpoint.identity import Identity, described, same_data
from aoadmm.results.base import first_kind
from aoadmm.solver.fit import Fit

FORMAT, VERSION = "aoadmm checkpoint", 2
# Seconds between saves, unless saving would then take more than this share of the time.
INTERVAL, TIME_SHARE = 2.0, 0.1
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(ValueError, KeyError, TypeError, AttributeError, IndexError),
)


class _Refusal(Exception):
    pass


class Checkpoint:
    """One call's file. ``seed`` is the file's if it exists."""

    def __init__(
        self,
        path: Any,
        identity: Callable[[], Identity],
        seed: int,
        n_iter_max: int,
        **options: Any,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, but got {path!r}")
        self.path, self.n_iter_max = Path(path), n_iter_max
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint {self.path} is a folder; give a file's name")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the folder of checkpoint {self.path} does not exist")
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"the folder of checkpoint {self.path} cannot be written to")
        settings, sketches, self.eps = identity()
        self.settings, self.seed = described(settings | options), seed
        self.sketches = {f"sketch_{n}" if n else "sketch": x for n, x in enumerate(sketches)}
        self._stored: tuple[dict[str, Any], dict[str, np.ndarray]] | None = None
        self._due, self._failing = -math.inf, False
        if self.path.exists():
            self._open()

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except (_Refusal, *DAMAGE) as error:
            cause = error if isinstance(error, _Refusal) else f"is damaged, or none ({error})"
            raise ValueError(
                f"checkpoint {self.path} {cause}. It is left as it is: "
                "give another path, or delete it to start afresh"
            ) from None

    def _open(self) -> None:
        with self._refusing(), open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            self._read(archive)
        # A process that was killed while it wrote has left its draft behind.
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name[:100])}.{'?' * 8}.tmp"):
            draft.unlink(missing_ok=True)

    def _read(self, archive: Any) -> None:
        size = sum(entry.file_size for entry in archive.zip.infolist())
        check_memory(size, "reading it", "it may be damaged")
        header = json.loads(archive["header"].tobytes()) if "header" in archive else {}
        if header.get("format") != FORMAT:
            raise _Refusal("is another kind of file")
        if header["version"] > VERSION:
            raise _Refusal(f"has format version {header['version']}, from a newer aoadmm")
        stored = header["settings"]
        if stored.get("model") != self.settings.get("model"):
            raise _Refusal(f"comes from another kind of model, {stored.get('model', first_kind())}")
        if changed := [name for name in stored if stored[name] != self.settings.get(name)]:
            raise _Refusal(f"comes from other data or settings: it differs in {', '.join(changed)}")
        if not all(same_data(archive[name], x, self.eps) for name, x in self.sketches.items()):
            raise _Refusal("comes from other data")
        arrays = dict(archive)
        if header["version"] == 1:
            header = format_1.migrated(header, arrays)
        late = header["objectives"] and header["n_iter_max"] != self.n_iter_max
        if late or max(run["sweeps"] for run in header["running"]) > self.n_iter_max:
            raise _Refusal(f"comes from other settings: n_iter_max was {header['n_iter_max']}")
        self.seed, self._stored = header["seed"], (header, arrays)

    def resumed(self, fit: Fit) -> schema.Ledger:
        """Return where the call stands: at its beginning, if there was no file."""
        stored, self._stored = self._stored, None
        with self._refusing():
            return schema.decoded(fit, *stored) if stored else schema.Ledger()

    def save(self, fit: Fit, ledger: schema.Ledger, *, now: bool = False) -> None:
        """Write the file if it is time to. If that fails, the last one stays, and the fit."""
        began = time.monotonic()
        if not now and began < self._due:
            return
        arrays: dict[str, Any] = dict(self.sketches)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "seed": self.seed,
            "n_iter_max": self.n_iter_max,
            **schema.encoded(fit, ledger, arrays),
        }
        try:
            with atomic_write(self.path) as file:
                np.savez(
                    file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
                )
            self._failing = False
        except OSError as error:
            if not self._failing:
                message = f"could not write the checkpoint, so the fit goes on without: {error}"
                warnings.warn(message, stacklevel=2)
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(INTERVAL, (ended - began) / TIME_SHARE)
