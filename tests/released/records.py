"""The files that a release stored, and descriptions of objects by their public attributes."""

import enum
import functools
import hashlib
import inspect
import json
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse

FIRST, SECOND = RELEASES = "f93f9a2", "1cd37c4"
PLAIN = (type(None), bool, int, float, str)


@functools.cache
def index(kind, release=FIRST):
    """Return what the release recorded of each file in one of its archives."""
    return json.loads(stored(kind, "index.json", release))


def stored(kind, name, release=FIRST):
    with zipfile.ZipFile(Path(__file__).with_name(release) / f"{kind}.zip") as archive:
        return archive.read(name)


def interface(release):
    return json.loads((Path(__file__).with_name(release) / "interface.json").read_text())


def is_ours(cls):
    return cls.__module__.split(".")[0] == "aoadmm"


def attributes(value):
    """Return the names of an object's public data, properties included."""
    members = [name for cls in type(value).__mro__ if is_ours(cls) for name in vars(cls)]
    names = {name for name in [*members, *getattr(value, "__dict__", ())] if name[0] != "_"}
    return sorted(n for n in names if hasattr(value, n) and not callable(getattr(value, n)))


def _array(value):
    if value.dtype.kind in "OUT":
        return [str(item) for item in value.tolist()]
    digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()[:16]
    return f"{value.dtype} {value.shape} {digest}"


def record(value, like=None):
    """Describe ``value`` exactly. With ``like``, an earlier record, read only what that one has."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, PLAIN):
        return int(value) if isinstance(value, int) and not isinstance(value, bool) else value
    if isinstance(value, BaseException):
        return [type(value).__name__, str(value)]
    if scipy.sparse.issparse(value):
        return ["sparse", _array(value.toarray())]
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return {name: _array(value[name]) for name in like or value.dtype.names}
        return _array(value)
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, float) for item in value):
            return _array(np.array(value))
        known = isinstance(like, list) and len(like) == len(value)
        return list(map(record, value, like if known else [None] * len(value)))
    if isinstance(value, dict):
        return {str(key): record(item, (like or {}).get(str(key))) for key, item in value.items()}
    if inspect.isroutine(value):
        return value.__name__
    # explained_variance is computed, so its last digits depend on the machine.
    names = like or [name for name in ["class", *attributes(value)] if name != "explained_variance"]
    found = {n: record(getattr(value, n), (like or {}).get(n)) for n in names if n != "class"}
    return found | ({"class": type(value).__name__} if "class" in names else {})


def parameters(function):
    """Return each parameter's name, kind and default, in order."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        entry, default = {"name": name, "kind": parameter.kind.name}, parameter.default
        if default is not parameter.empty:
            plain = isinstance(default, (*PLAIN, tuple))
            entry["default"] = record(default) if plain else f"<{type(default).__name__}>"
        found += [entry] * (name != "self")
    return found


def flags():
    """Return each command's flags, with the values to try."""
    from aoadmm.cli._arguments import build_parser

    found = {}
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        found[command] = {
            flag: [] if action.nargs == 0 else list(map(str, action.choices or ["1"]))
            for action in parser._actions
            for flag in action.option_strings
            if flag not in ("-h", "--help")
        }
    return found
