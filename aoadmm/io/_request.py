"""What was asked of a reader, and how it answers back: notes, and errors that name the place."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from aoadmm._support.memory import TooLargeError, check_memory
from aoadmm.io._options import in_arguments

QUOTED_CHARACTERS = 40
# An array is streamed if it would take more of the memory than this. The rest is for the copies
# that a fit with gaps makes.
LOADED_SHARE = 0.2


class ReadError(ValueError):
    """A file is damaged, ambiguous or too large. The message names it, and the line if it has one.

    Examples
    --------
    >>> import aoadmm.io
    >>> try:
    ...     aoadmm.io.read("kinetic", modes=["a", "b"])
    ... except aoadmm.io.ReadError as error:
    ...     print(error)
    kinetic: modes= has 2 names, but the tensor has 4 modes (64 × 12 × 10 × 60)
    """


def quoted(text: str) -> str:
    """Quote a piece of a file, of any length and content, for a one-line message."""
    return repr(text[:QUOTED_CHARACTERS] + "…" * (len(text) > QUOTED_CHARACTERS))


@dataclass(frozen=True)
class Request:
    """A path and the options of `read`."""

    path: Path
    format: str | None = None
    variable: str | None = None
    sheet: str | None = None
    modes: tuple[str, ...] | None = None
    value: str | None = None
    unlisted: str | None = None
    duplicates: str | None = None
    blanks: str | None = None
    labels: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    index_base: int | None = None
    stream: bool | None = None
    missing: tuple[str, ...] = ()
    totals: str | None = None
    label_columns: int | tuple[str, ...] | None = None
    header_rows: int | None = None
    interpolate: bool | None = None
    ragged: bool = False
    """Whether several matrices are slices that keep their own rows."""
    aside: frozenset[Path] = frozenset()
    """Files of a folder that are no samples, as they go with them."""
    flags: bool = False
    """Whether the caller is the command line, which knows the options as flags."""
    notes: dict[str, bool] = field(default_factory=dict)
    """Each note, and whether it is also a warning."""

    def worded(self, message: str) -> str:
        return message if self.flags else in_arguments(message)

    def note(self, text: str, warns: bool = False) -> None:
        text = self.worded(text)
        self.notes[text] = warns or self.notes.get(text, False)

    def warn(self, text: str) -> None:
        """Note something that changes the result if the reader judged it wrongly."""
        self.note(text, warns=True)

    def error(self, cause: str, line: int | None = None) -> ReadError:
        place = "" if line is None else f", line {line}"
        return ReadError(f"{self.path}{place}: {self.worded(cause)}")

    def check_memory(self, needed: float, what: str, line: int | None = None) -> None:
        try:
            check_memory(min(needed, 1e300), what, "the file is too large, or damaged")
        except TooLargeError as error:
            raise self.error(str(error), line) from None

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Blame the file for a parser's failure. On damaged input, libraries raise any type."""
        try:
            yield
        except (ReadError, ImportError, PermissionError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:300] or type(error).__name__
            raise self.error(f"damaged, or not {kind} ({cause})") from error
