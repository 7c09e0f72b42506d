"""PARAFAC2's first factors, which are drawn on the host from the small core."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.models.parafac2.core import Core
from aoadmm.models.parafac2.model import AMOUNTS, SHARED
from aoadmm.models.parafac2.unmixing import unmixed
from aoadmm.search.draws import Draw, extreme_rows
from aoadmm.solver.model import Blocks


def _host(array: Any) -> np.ndarray:
    return to_numpy(array).astype(float)


def _unit(factor: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(factor, axis=-2, keepdims=True)
    return factor / np.where(norms > 0, norms, 1)


def _upward(factor: np.ndarray) -> np.ndarray:
    return np.maximum(factor * np.sign((factor * np.abs(factor)).sum(0)), 0)


def _purest(rows: np.ndarray) -> np.ndarray:
    return rows[extreme_rows(rows)]


def _sizes(loadings: np.ndarray, h: np.ndarray) -> np.ndarray:
    return np.linalg.norm(loadings, axis=1) / np.maximum(np.linalg.norm(h, axis=0), 1e-150)


def _cosines(factor: np.ndarray) -> np.ndarray:
    return _unit(factor).mT @ _unit(factor)


def _root(cosines: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cosines)
    return (vectors * np.sqrt(np.maximum(values, 0.01))) @ vectors.T


def _signs(cosines: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the signs of each slice's columns that bring their cosines nearest to the wanted."""
    leading = np.linalg.eigh(cosines * wanted)[1][..., -1]
    signs = np.where(leading < 0, -1, 1)
    return signs * np.where(leading.sum(1, keepdims=True) < 0, -1, 1)


@dataclass(frozen=True)
class CoreStarts:
    core: Core

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return _host(self.core.basis)

    @functools.cached_property
    def _slices(self) -> np.ndarray:
        order = self._basis.shape[1]
        return _host(self.core.slices).reshape(-1, order, order)

    def _shared(self, kind: Draw, rng: np.random.Generator) -> np.ndarray:
        plan = self.core.view.problem.plan
        leading, positive = self._basis[:, : plan.rank], plan.modes[SHARED].non_negative
        # LAPACK's signs differ between backends.
        signs = np.sign(leading[np.abs(leading).argmax(0), np.arange(plan.rank)])
        if kind is Draw.SEEDED:
            c = leading @ _purest(_host(self.core.image[:, : plan.rank])).T
            c = _upward(c) if positive else c
        elif kind is Draw.SINGULAR:
            c = np.abs(leading) if positive else leading * signs
        else:
            c = rng.random(leading.shape)
            c = c if positive else leading @ (leading.T @ (c - 0.5))
        c = _unit(c)
        return _unit(c + ~c.any(0) * rng.random(c.shape))

    def _loadings(self, c: np.ndarray) -> np.ndarray:
        """Return each slice's least-squares loadings on a ``c`` in the core's coordinates."""
        return self._slices @ np.linalg.pinv(c, rcond=1e-3).T

    def _one(self, kind: Draw, rng: np.random.Generator, given: Sequence[Any]) -> list[np.ndarray]:
        view, rank = self.core.view, self.core.view.plan.rank
        c = self._shared(kind, rng) if given[SHARED] is None else _host(given[SHARED])
        small, h = self._basis.T @ c, np.eye(rank) if view.root.held is None else view.root.held
        if given[AMOUNTS] is not None:
            a = _host(given[AMOUNTS])
        elif kind is Draw.RANDOM:
            sizes = np.linalg.norm(self._slices, axis=(1, 2))[:, None]
            a = rng.uniform(0.5, 1, (len(sizes), rank)) * sizes / (np.linalg.norm(h @ c.T) or 1)
        else:
            own = self._loadings(small)
            if kind is Draw.SEEDED and view.root.held is None:
                h = _root(_cosines(own).mean(0))
            a = _sizes(own, h)
        bases = np.zeros((self._slices.size // len(small), rank))
        return [bases, a, h, small if self.core.reduced else c]

    def batch(self, draws: Sequence[tuple[Draw, Any]], given: Sequence[Any]) -> Blocks:
        """Return blocks of the relaxed core, each start from its kind and its seed."""
        starts = [self._one(kind, np.random.default_rng(seed), given) for kind, seed in draws]
        return tuple(asarray(np.stack(each), self.core.image) for each in zip(*starts, strict=True))

    def resigned(self, blocks: Blocks) -> Blocks:
        """Return one start, and copies of it whose amounts have other signs."""
        bases, a, h, c = (_host(block[0]) for block in blocks)
        own = self._loadings(c if self.core.reduced else self._basis.T @ c)
        fresh = _sizes(own, h) * _signs(_cosines(own), _cosines(h))
        amounts = np.stack([a, fresh, *(a * (1 - 2 * np.eye(len(h)))[:, None])])
        parts = (np.broadcast_to(x, (len(amounts), *x.shape[-2:])) for x in (bases, amounts, h, c))
        return tuple(asarray(part.copy(), blocks[0]) for part in parts)

    def unsigned(self, rng: np.random.Generator, given: Sequence[Any]) -> Blocks:
        """Return a start that assumes no signs of the amounts, but makes the slices most alike."""
        rank = self.core.view.plan.rank
        positive = self.core.view.problem.plan.modes[SHARED].non_negative
        if given[SHARED] is None:
            c = _unit(self._basis[:, :rank] @ unmixed(self._slices[..., :rank], rng))
            c = _upward(c) if positive else c
        else:
            c = _host(given[SHARED])
        own = self._loadings(small := self._basis.T @ c)
        cosines, sizes = _cosines(own), np.linalg.norm(own, axis=1)
        weights = _unit(sizes)[:, :, None] * _unit(sizes)[:, None]
        wanted = cosines[(weights * cosines**2).sum((1, 2)).argmax()]
        for _ in range(3):
            signs = _signs(cosines * weights, wanted)
            total = (weights * cosines * signs[:, :, None] * signs[:, None]).sum(0)
            wanted = total / np.maximum(weights.sum(0), 1e-150)
        bases = np.zeros((self._slices.size // len(small), rank))
        blocks = bases, sizes * signs, _root(wanted), small if self.core.reduced else c
        return tuple(asarray(block[None], self.core.image) for block in blocks)
