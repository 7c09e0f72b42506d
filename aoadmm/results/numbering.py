"""Numbering components by size, for results that people read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.prox._base import Separable

_wanted = ContextVar("numbered", default=False)


@contextmanager
def numbered_by_size(wanted: bool = True) -> Iterator[None]:
    """Have fits put their largest component first, before any message names one."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def _exchangeable(term: Any, rows: int, order: np.ndarray, like: Any) -> bool:
    """Say whether a constraint means the same with the columns in another order."""
    if term.uniform and term.separable is not Separable.ROWS:
        return True
    x = np.random.default_rng(0).standard_normal((rows, len(order)))
    first, second = (to_numpy(term.prox(asarray(own, like), 1.0)) for own in (x, x[:, order]))
    return bool(np.allclose(first[:, order], second, rtol=1e-3, atol=1e-3))


def number_components(model: Any) -> None:
    """Order a new model's columns, if that is wanted and nothing tells them apart."""
    if not _wanted.get() or model._record.fixed_modes:
        return
    every, terms = model._loadings(), model._record.constraints
    orders = [loadings.largest_first for loadings in every]
    with model._backend():
        free = all(
            _exchangeable(term, len((own.slices or [own])[0].columns), order, model._like)
            for own, order, listed in zip(every, orders, terms, strict=False)
            for term in listed
        )
        rest = (term for listed in terms[len(every) :] for term in listed)
        if free and all(term.uniform and term.separable is Separable.ENTRIES for term in rest):
            model._reorder(orders)
