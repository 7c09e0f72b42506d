"""Putting the drop-ins in the place of tensorly's own, for libraries that import those."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import tensorly.decomposition

from aoadmm import decomposition
from aoadmm.backend.implicit import NotDifferentiable, wants_gradient
from aoadmm.fitting.gradients import arrays_in

_lock = threading.RLock()
_pairs: dict[str, tuple[Any, Any]] = {}
"""tensorly's object and its stand-in, by name. They are made once."""
_active = threading.Event()


def _function(ours: Callable[..., Any], theirs: Callable[..., Any]) -> Callable[..., Any]:
    """Pass gradients, as tensorly does. Where ours cannot, tensorly's own function runs."""
    differentiates = "differentiable" in inspect.signature(ours).parameters

    @functools.wraps(theirs)
    def patched(*args: Any, **options: Any) -> Any:
        options.pop("differentiable", None)
        if not _active.is_set():
            return theirs(*args, **options)
        if not any(map(wants_gradient, arrays_in([args, list(options.values())]))):
            return ours(*args, **options)
        if differentiates and wants_gradient(args[0] if args else options.get("tensor")):
            try:
                return ours(*args, **options, differentiable=True)
            except NotDifferentiable:
                pass
        known = inspect.signature(theirs).parameters
        return theirs(*args, **{k: x for k, x in options.items() if k in known or x is not None})

    return patched


def _estimator(ours: type) -> type:
    def function(self: Any) -> Any:
        return _pairs[ours._function(self).__name__][1]  # type: ignore[attr-defined]

    def pickled(self: Any) -> Any:
        return object.__new__, (ours,), self.__dict__

    members = {"_function": function, "__reduce__": pickled, "__doc__": ours.__doc__}
    return type(ours.__name__, (ours,), members)


def _make_pairs() -> None:
    for name in decomposition._OURS:
        ours, home = getattr(decomposition, name), tensorly.decomposition
        theirs = getattr(home if hasattr(home, name) else home._tucker, name)
        _pairs[name] = (
            theirs,
            _estimator(ours) if inspect.isclass(ours) else _function(ours, theirs),
        )


def _replace(pairs: Iterable[tuple[Any, Any]]) -> None:
    """Rebind every module's names, as a library may have imported the objects already."""
    new = {id(old): other for old, other in pairs}
    for title, module in list(sys.modules.items()):
        if title.partition(".")[0] != "aoadmm" and isinstance(module, type(sys)):
            # Not through the module's own attributes, which would load a lazy one.
            names = object.__getattribute__(module, "__dict__")
            names.update({name: new[id(x)] for name, x in list(names.items()) if id(x) in new})


def patch_tensorly() -> AbstractContextManager[Any]:
    """Make the functions and classes of ``tensorly.decomposition`` this package's drop-ins.

    It reaches every module that has imported them, or will, in all threads. A patched call passes
    gradients, as tensorly's does.

    Returns
    -------
    context manager
        The patch holds at once. Used in a ``with`` statement, it is undone at the end, unless it
        held before.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly.decomposition
    >>> with patch_tensorly():
    ...     tensorly.decomposition.parafac(np.ones((2, 3, 4)), 1).report.converged
    True
    """
    with _lock:
        if not _pairs:
            _make_pairs()
        undo = ExitStack()
        if not _active.is_set():
            undo.callback(unpatch_tensorly)
        _replace(_pairs.values())
        _active.set()
        return undo


def unpatch_tensorly() -> None:
    """Give every name that `patch_tensorly` changed back to tensorly.

    Examples
    --------
    >>> _ = patch_tensorly()
    >>> unpatch_tensorly()
    """
    with _lock:
        _active.clear()
        _replace(pair[::-1] for pair in _pairs.values())
