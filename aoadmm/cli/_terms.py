"""Constraints, losses and modes, as they are typed on a command line."""

import contextlib
import inspect
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.registry import Registry
from aoadmm.analysis.preparation.selection import mode_of
from aoadmm.inputs.labels import PLACES, ROLES
from aoadmm.io import Dataset
from aoadmm.io._read import read_quietly
from aoadmm.losses._base import REGISTRY as LOSSES
from aoadmm.prox._base import REGISTRY as CONSTRAINTS

_TERM = re.compile(r"\s*([A-Za-z][\w-]*)\s*(?:[:=](.*)|\((.*)\))?\s*")
_ROLES = {role: role for role in ("sample", *ROLES, *PLACES)}
_WORDS = {"true": True, "false": False, "none": None}


def _usage(name: str, entry: Any) -> str:
    """Return, for example, ``smooth:strength[,order]``."""
    text = name
    parameters = inspect.signature(entry).parameters.values() if isinstance(entry, type) else ()
    for number, parameter in enumerate(parameters):
        piece = ("," if number else ":") + parameter.name
        text += piece if parameter.default is parameter.empty else f"[{piece}]"
    return text


def usages(registry: Registry) -> list[str]:
    return [_usage(name, registry[name]) for name in sorted(registry)]


def _registered(name: str, registry: Registry) -> str | None:
    """Find a name whatever its case and hyphens, so that ``NonNegative`` is ``non_negative``."""
    bare = re.sub("[-_]", "", name.lower())
    return next((known for known in registry if known.replace("_", "") == bare), None)


class SideFiles:
    """Reads the files that are not the data, and gathers what their readers have to say."""

    def __init__(self) -> None:
        self.notes: dict[str, bool] = {}

    def read(self, path: str | list[Path], ragged: bool = False, **options: Any) -> Dataset:
        data = read_quietly(path, options, flags=True, ragged=ragged, roles=False)
        title = path if isinstance(path, str) else path[0]
        self.notes |= {f"{title}: {note}": note in data.warnings for note in data.notes}
        return data

    def noted(self, data: Dataset) -> Dataset:
        """Return the data with these notes after its own."""
        serious = (note for note, warns in self.notes.items() if warns)
        return replace(data, notes=(*data.notes, *self.notes), warnings=(*data.warnings, *serious))


def _argument(text: str, files: SideFiles, labelled: bool) -> Any:
    text = text.strip().strip("'\"")
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if not Path(text).suffix:
        return text
    data = files.read(text)
    if labelled:
        return data
    return data.tensor if data.layout == "sparse" else np.asarray(data)


def _term(text: str, registry: Registry, files: SideFiles | None) -> Any:
    match = _TERM.fullmatch(text)
    typed = match[1] if match else text
    name = _registered(typed, registry) or typed
    entry = registry.find(name)
    listed = match and (match[2] or match[3])
    if not isinstance(entry, type) and not listed:
        return entry
    values, named = [], {}
    files, labelled = files or SideFiles(), hasattr(entry, "_row_arrays")
    for piece in listed.split(",") if listed else ():
        key, equals, value = piece.partition("=")
        if equals:
            named[key.strip()] = _argument(value, files, labelled)
        else:
            values.append(_argument(piece, files, labelled))
    try:
        inspect.signature(entry).bind(*values, **named)
    except TypeError as error:
        raise ValueError(f"{error}; write it as {_usage(name, entry)}") from None
    return entry(*values, **named)


def parse_loss(text: str, files: SideFiles | None = None) -> Any:
    try:
        return _term(text, LOSSES, files)
    except (ValueError, TypeError) as error:
        raise ValueError(f"--loss {text}: {error}") from None


def _names_a_constraint(text: str) -> bool:
    match = _TERM.fullmatch(text)
    return match is not None and _registered(match[1], CONSTRAINTS) is not None


def parse_constraint(text: str, files: SideFiles | None = None) -> tuple[str | None, Any]:
    """Return the modes, as typed, and the constraint of ``[MODES=]NAME[:ARGUMENTS]``."""
    cuts = [match.start() for match in re.finditer("[=:]", text)]
    cut = next((cut for cut in cuts if _names_a_constraint(text[cut + 1 :])), None)
    if cut is None and cuts and not _names_a_constraint(text):
        cut = cuts[0] if text[cuts[0] + 1 :][:1].isalpha() else None
    try:
        if cut is None:
            return None, _term(text, CONSTRAINTS, files)
        return text[:cut], _term(text[cut + 1 :], CONSTRAINTS, files)
    except (ValueError, TypeError) as error:
        raise ValueError(f"--constraint {text}: {error}") from None


def parse_modes(text: str, data: Dataset, flag: str) -> list[int]:
    """Return the numbers of modes that are given by name or role, in any case, or by number."""
    names, modes = data.mode_names or (), []
    for piece in map(str.strip, [text] if text in names else text.split(",")):
        alike = [name for name in names if name.casefold() == piece.casefold()]
        mode: int | str = alike[0] if alike and piece not in names else piece
        if not alike and re.fullmatch("-?[0-9]+", piece):
            mode = int(piece)
        modes.append(mode_of(data, mode if alike else _ROLES.get(piece.casefold(), mode), flag))
    return modes
