"""Text for a terminal. Results go to standard output, and everything else to standard error."""

import re
import sys
from typing import Any, TextIO

from aoadmm.inputs.fluorescence.warning import ADVICE
from aoadmm.inputs.fluorescence.wavelengths import IN_READ
from aoadmm.inputs.matching import BY_POSITION

# Labels come from files, and a control character in one could drive the terminal.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_FLAGS = {
    BY_POSITION: "give both files the same labels",
    'unlisted="missing"': "--unlisted missing",
    'unlisted="zero"': "--unlisted zero",
    "n_iter_max=": "--max-iter ",
    "n_iter_max": "--max-iter",
    "max_time=": "--max-time ",
    "tol=": "--tol ",
    "n_init": "--n-init",
    "fixed_modes": "--fixed-modes",
    "entry_weights": "--entry-weights",
    ADVICE: "--scatter auto",
    "pass aoadmm.prepare(new_data, absorbance=...)": "give --absorbance FILE",
    "pass aoadmm.prepare(new_data, blank=...)": "give --blank or --sample-sheet",
    "pass aoadmm.prepare(new_data, raman=...)": "give --raman or --sample-sheet",
    "pass aoadmm.prepare(new_data, dilution=...)": "give --dilution or --sample-sheet",
    "give blank as a dict, and each sample's key as groups": "give a --sample-sheet",
    "; give groups, with each sample's key": "",
    "groups lacks": "the sample sheet's blank lacks",
    IN_READ: '--mode-names "',
    "prepare them yourself, and pass prepared=True": "score them from Python",
    "if it is, pass prepared=True, and otherwise pass it uncut": "give the raw data",
    "raman needs a blank": "--raman blank needs a --blank",
    "peak's area as raman": "peak's area as --raman AREA",
    "give scatter a": "give --scatter a",
    "held_out must": "--held-out must",
}


def in_flags(message: object) -> str:
    """Return a message of the library's with its arguments called by their flags."""
    text = str(message)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text


def _write(text: str, stream: TextIO) -> None:
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if "×".encode(encoding, "ignore") == b"":
        text = text.replace("×", "x")
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(text: str) -> None:
    _write(text, sys.stdout)


def tell(text: str) -> None:
    _write(text, sys.stderr)


def plain_number(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not abs(value) < float("inf") else value
