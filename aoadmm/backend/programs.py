"""JAX's compiled programs: which calls share one, and how long each is kept.

A program holds hundreds of memory mappings, of which Linux allows a process 65,530. So programs
that can be used again share a cache of bounded size, and those that hold a user's object go with
their fit.
"""

import dataclasses
import hashlib
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.dispatch import name_of

T = TypeVar("T")

# A fit needs 10 to 40. More spare a session that alternates between problems some compiling.
MOST_PROGRAMS = 160

_unregistered: list[type] = []
_trees: set[type] = set()
_lock = threading.Lock()


def tree(cls: type[T]) -> type[T]:
    """Mark a dataclass as a container, whose arrays compiled functions take as arguments."""
    _unregistered.append(cls)
    _trees.add(cls)
    return cls


def is_tree(value: Any) -> bool:
    return type(value) in _trees


def _register_trees() -> None:
    import jax

    with _lock:
        while _unregistered:
            cls = _unregistered[-1]
            names = [field.name for field in dataclasses.fields(cls)]
            jax.tree_util.register_dataclass(cls, data_fields=names, meta_fields=[])
            _unregistered.pop()


class _Fixed(NamedTuple):
    """An argument that is part of the program, apart from its strengths."""

    given: Any
    template: Any
    """The argument with 1 in place of each of ``strengths``."""
    strengths: tuple[Any, ...] | None
    key: Any
    foreign: bool
    """Whether it holds a user's object, which may change between fits unseen."""


class _Fit(threading.local):
    def __init__(self) -> None:
        self.tracing = False
        self.fixed: dict[int, _Fixed] = {}
        self.programs: dict[Hashable, Program] = {}
        self.untraceable: set[Callable[..., Any]] = set()


_fit = _Fit()


def begin_fit() -> None:
    """Forget what is known of users' objects, which may have changed since the last fit."""
    _Fit.__init__(_fit)


@contextmanager
def separate_fit() -> Iterator[None]:
    """Do as `begin_fit`, keep nothing afterwards, and leave a fit around it undisturbed."""
    outer = dict(vars(_fit))
    begin_fit()
    try:
        yield
    finally:
        for name, value in outer.items():
            setattr(_fit, name, value)


def _fingerprint(value: Any, foreign: list[Any]) -> Any:
    """Return a key that is equal only for values that compile to the same program."""
    if value is None or isinstance(value, str | int | float | complex | Enum | type | np.generic):
        return type(value), value
    if type(value).__name__ == "NamedSharding":
        return value
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(each, foreign) for each in value)
    if getattr(value, "format", None) == "csr":
        return _fingerprint([value.shape, value.indptr, value.indices, value.data], foreign)
    if isinstance(value, np.ndarray) or (name_of(value) != "numpy" and not _is_tracer(value)):
        host = np.ascontiguousarray(to_numpy(value))
        return host.shape, host.dtype.str, hashlib.sha1(host.data, usedforsecurity=False).digest()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value), _fingerprint(fields, foreign)
    if isinstance(value, types.FunctionType) and value.__module__.startswith("aoadmm."):
        return value
    foreign.append(value)
    return id(value)


def _is_tracer(value: Any) -> bool:
    import jax

    return isinstance(value, jax.core.Tracer)


def _is_lifted(strength: Any) -> bool:
    """A strength of 0 switches its term off, which makes another program."""
    return not (isinstance(strength, float) and strength == 0)


def _fixed(leaf: Any) -> _Fixed:
    if leaf is None or isinstance(leaf, str | int):
        return _Fixed(leaf, leaf, None, (type(leaf), leaf), False)
    if id(leaf) not in _fit.fixed:
        strengths: list[Any] = []
        foreign: list[Any] = []

        def lift(strength: Any) -> Any:
            if not _is_lifted(strength):
                return strength
            strengths.append(strength)
            return 1.0

        template = leaf._map_strengths(lift) if hasattr(leaf, "_map_strengths") else leaf
        key = _fingerprint(template, foreign)
        _fit.fixed[id(leaf)] = _Fixed(leaf, template, tuple(strengths) or None, key, bool(foreign))
    return _fit.fixed[id(leaf)]


def _restored(template: Any, traced: Any) -> Any:
    if traced is None:
        return template
    if template is None:
        return traced
    strengths = iter(traced)
    return template._map_strengths(lambda old: next(strengths) if _is_lifted(old) else old)


class Program:
    """A function with its fixed arguments. ``jitted`` takes the list of the others."""

    def __init__(self, function: Callable[..., Any], structure: Any, templates: list[Any]) -> None:
        import jax

        shapes: list[None] = []  # not reached through self, which would delay its freeing
        self.shapes = shapes
        """An item for each time that it was compiled."""

        def call(traced: list[Any]) -> Any:
            shapes.append(None)
            _evict()
            args, kwargs = structure.unflatten(map(_restored, templates, traced))
            before, _fit.tracing = _fit.tracing, True
            try:
                return function(*args, **kwargs)
            finally:
                _fit.tracing = before

        call.__name__ = function.__name__
        self.jitted = jax.jit(call)


_kept: OrderedDict[Hashable, Program] = OrderedDict()


def _evict() -> None:
    """Drop the programs that were used longest ago. JAX frees what it no longer can be asked."""
    with _lock:
        while sum(len(program.shapes) for program in _kept.values()) > MOST_PROGRAMS:
            _kept.popitem(last=False)


def prepared(function: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, list[Any]]:
    """Return a call's ``jax.jit``, and its argument: the arrays, floats and strengths."""
    import jax

    if _unregistered:
        _register_trees()
    leaves, structure = jax.tree_util.tree_flatten((args, kwargs))
    traced, keys, templates, foreign = [], [], [], False
    for leaf in leaves:
        fixed = None if isinstance(leaf, jax.Array | float) else _fixed(leaf)
        traced.append(fixed.strengths if fixed else leaf)
        keys.append(fixed and fixed.key)
        templates.append(fixed and fixed.template)
        foreign = foreign or bool(fixed and fixed.foreign)
    key, cache = (function, structure, tuple(keys)), _fit.programs if foreign else _kept
    with _lock:
        program = cache.pop(key, None)  # and so moves to the end
        cache[key] = program = program or Program(function, structure, templates)
    return program.jitted, traced


def run(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Call a function through its program, or as it is within another or if it cannot have one."""
    import jax

    if _fit.tracing:
        return function(*args, **kwargs)
    if function not in _fit.untraceable:
        try:
            jitted, traced = prepared(function, args, kwargs)
            return jitted(traced)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            # A user's prox or loss branches on values or calls NumPy. It still runs eagerly.
            if not any(holds_code(fixed.given) for fixed in _fit.fixed.values()):
                raise
            _fit.untraceable.add(function)
    with jax.disable_jit():
        return function(*args, **kwargs)


def holds_code(value: Any) -> bool:
    """Say whether ``value`` is, or holds, code from outside this package."""
    if isinstance(value, tuple | list):
        return any(map(holds_code, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("aoadmm."):
        return any(holds_code(getattr(value, field.name)) for field in dataclasses.fields(value))
    return callable(value) or any(callable(getattr(value, x, None)) for x in ("value", "prox"))
