"""The folder of results."""

import contextlib
import errno
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.files import atomic_write
from aoadmm._support.words import listing
from aoadmm.inputs.labels import former_names
from aoadmm.io import Dataset
from aoadmm.io._formats import plain_name
from aoadmm.io._labels import label_texts
from aoadmm.io._openfluor import FIRST_LINES
from aoadmm.results.base import loadings_of
from aoadmm.results.loadings import Loadings

MODEL, REPORT, RANKS, CORE = "model.npz", "report.html", "ranks.csv", "core.csv"
OPENFLUOR, FMAX, VALIDATION, SCORES = "openfluor.txt", "fmax.csv", "validation.csv", "scores.csv"
DEFAULT_FOLDER = Path("aoadmm-results")
LONGEST_NAME = 40
ROWS_AT_ONCE = 10_000
_FACTOR_FILE = re.compile(r"(se_)?mode[0-9]+(_\w+)?\.csv")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")

Label = str | Sequence[str]


def mode_title(data: Dataset, mode: int) -> str:
    name = data.mode_names[mode] if data.mode_names else None
    return f"mode {mode}" if name in (None, f"mode{mode}") else str(name)


def factor_file(data: Dataset, mode: int) -> str:
    """Only letters and digits of a mode's name reach the file's, so it cannot be a path."""
    title = mode_title(data, mode)
    name = re.sub(r"\W+", "_", title).strip("_")[:LONGEST_NAME]
    return f"mode{mode}_{name}.csv" if name and title != f"mode {mode}" else f"mode{mode}.csv"


def csv_cell(text: str) -> str:
    """Return a cell that a spreadsheet takes for text, whichever delimiter it splits at."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    # Quotes hold only where a cell begins, so a split at another delimiter would go inside them.
    text = re.sub(r"""([;\t\r\n])(?=[ "]*[=+@-])(?![+-][\d.]+(?:$|;))""", r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _write_csv(path: Path, lines: Iterable[str], plain: bool) -> None:
    with atomic_write(path) as file:
        if not plain:  # without the mark, Excel reads UTF-8 in a legacy code page
            file.write("\ufeff".encode())
        file.writelines(f"{line}\n".encode(errors="replace") for line in lines)


def table_lines(
    header: Sequence[str], labels: Sequence[Label], values: np.ndarray
) -> Iterator[str]:
    """Yield the lines of a CSV with a row for each label. What is not defined is left empty."""
    yield ",".join(map(csv_cell, header))
    for start in range(0, len(values), ROWS_AT_ONCE):
        block = values[start : start + ROWS_AT_ONCE].astype(str).tolist()
        for label, row in zip(labels[start : start + ROWS_AT_ONCE], block, strict=True):
            numbers = ",".join(row).replace("(", "").replace(")", "").replace("nan", "")
            cells = [label] if isinstance(label, str) else label
            yield ",".join([*map(csv_cell, cells), numbers])


def write_table(
    path: Path, header: Sequence[str], labels: Sequence[Label], values: np.ndarray
) -> None:
    plain = all("".join(texts).isascii() for texts in (header, *labels))
    _write_csv(path, table_lines(header, labels, values), plain)


def row_labels(loadings: Loadings, data: Dataset | None = None, mode: int = 0) -> np.ndarray:
    """Return a factor's labels, or else its indices as the file numbers them."""
    first = data.first_index[mode] if data and data.first_index else 0
    own = loadings.labels
    return np.arange(first, first + len(loadings.columns)) if own is None else np.asarray(own)


def write_by_row(
    path: Path, data: Dataset, mode: int, loadings: Loadings, header: list[str], values: np.ndarray
) -> str:
    """Write a line for each row of a factor. The rows of a slice are named by the slice too."""
    titles, labels = [mode_title(data, mode)], list[Label]()
    for each in loadings.slices:
        labels += [(each.name, row) for row in label_texts(row_labels(each))]
    if loadings.slices:
        titles.insert(0, mode_title(data, 0))
    else:
        labels += label_texts(row_labels(loadings, data, mode))
    write_table(path, [*titles, *header], labels, values)
    return path.name


def write_factor(
    folder: Path, prefix: str, data: Dataset, mode: int, own: Loadings, *table: Any
) -> str:
    """Scripts may know emission and excitation as row and column, so write those files too."""
    former, name = replace(data, mode_names=former_names(data)), factor_file(data, mode)
    for file, named in {factor_file(former, mode): former, name: data}.items():
        write_by_row(folder / f"{prefix}{file}", named, mode, own, *table)
    return f"{prefix}{name}"


def write_factors(folder: Path, model: Any, data: Dataset) -> list[str]:
    """Return the names of the files."""
    names = []
    for mode, own in enumerate(loadings_of(model)):
        header = [f"component_{number}" for number in range(own.columns.shape[1])]
        names.append(write_factor(folder, "", data, mode, own, header, own.columns))
    if links := model._links():
        header = [*(mode_title(data, mode) for mode in range(len(names))), "value", "share"]
        values = np.column_stack([links.values.astype(str), links.shares.astype(str)])
        write_table(folder / CORE, header, links.places.astype(str).tolist(), values)
        names.append(CORE)
    return names


def write_ranks(folder: Path, table: Any) -> None:
    rows = (",".join(str(x) if x == x else "" for x in row) for row in table.tolist())
    _write_csv(folder / RANKS, [",".join(table.dtype.names), *rows], plain=True)


def _is_ours(path: Path) -> bool:
    """Tell an earlier run's table from someone's own file of a like name."""
    with open(path, "rb") as file:
        start = file.read(4096)
    tables = any(x in start for x in (b",component_0", b",leverage,residual_", b",value,share"))
    return tables or start.startswith((b"rank,error,", FIRST_LINES.encode()))


class Output:
    """A folder that is checked before the fit, and changed only once every file is written."""

    def __init__(self, folder: Path, force: bool, scores: bool = False) -> None:
        """With ``scores``, that one file is written, so a fit's results may lie beside it."""
        self.folder, self.force, self._scores = folder, force, scores
        self._created: list[Path] = []
        self.asked_for = True

    @classmethod
    def unasked(cls, source: str) -> "Output":
        """Make a new folder that is named after the input. Making it is what claims the name."""
        stem = re.sub(r"[^\w-]+", "_", plain_name(Path(source).resolve().name or "fit"))
        stem, new = stem[:LONGEST_NAME], not DEFAULT_FOLDER.exists()
        for number in itertools.count(1):
            folder = DEFAULT_FOLDER / (stem if number == 1 else f"{stem}-{number}")
            DEFAULT_FOLDER.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        output = cls(folder, force=False)
        output._created, output.asked_for = [folder] + [DEFAULT_FOLDER] * new, False
        return output

    def _earlier(self) -> list[Path]:
        def replaced(name: str) -> bool:
            if self._scores:
                return name == SCORES
            named = name in (MODEL, REPORT, RANKS, CORE, OPENFLUOR, FMAX, VALIDATION)
            return named or bool(_FACTOR_FILE.fullmatch(name))

        return sorted(path for path in self.folder.iterdir() if replaced(path.name))

    def check(self, inputs: Sequence[str], checkpoint: Path | None) -> None:
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "--out must be a folder", str(folder))
        self._created += [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                os.write(probe.fileno(), b"0")
            earlier = self._earlier()
        except OSError as error:
            cause = f"cannot write the results there ({error.strerror})"
            raise OSError(error.errno, cause, str(folder)) from None
        taken = {path.resolve() for path in (folder, folder / MODEL, folder / REPORT, *earlier)}
        for name in [*inputs, str(checkpoint)] if checkpoint else inputs:
            if Path(name).resolve() in taken:
                raise ValueError(f"the results would replace or mix with {name}; change --out")
        if earlier and not self.force:
            raise ValueError(
                f"{folder} has earlier results ({listing([p.name for p in earlier], 4)}); "
                "give --force to replace them, or another --out"
            )
        for path in earlier:
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "a folder has a result's name", str(path))

    def abandon(self) -> None:
        """Remove the folders that `check` made, if they are still empty."""
        for path in self._created:
            with contextlib.suppress(OSError):
                path.rmdir()

    @contextmanager
    def drafting(self) -> Iterator[Path]:
        """Yield a folder to write to. Its files then take the place of the earlier results."""
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=self.folder))
        try:
            yield draft
        except BaseException as error:
            shutil.rmtree(draft, ignore_errors=True)
            if isinstance(error, OSError):
                cause = f"could not write the results, and changed nothing ({error.strerror})"
                raise OSError(error.errno, cause, str(self.folder)) from None
            raise
        earlier, names = self._earlier(), os.listdir(draft)
        if earlier and not self.force:
            raise ValueError(f"another run wrote to {self.folder}; these results are in {draft}")
        for name in names:
            os.replace(draft / name, self.folder / name)
        for path in earlier:
            if path.name not in names and _is_ours(path):
                path.unlink()
        draft.rmdir()
