"""Planted problems, and answers computed without the package."""

import sys

import numpy as np

from aoadmm.backend.arrays import to_numpy


def build(factors):
    letters = "abcdefg"[: len(factors)]
    return np.einsum(",".join(f"{c}r" for c in letters) + "->" + letters, *map(to_numpy, factors))


def planted(shape=(12, 10, 8), rank=3, noise=0.0, seed=0):
    """Return a non-negative tensor with Gaussian noise of that relative size, and its factors."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((n, rank)) ** 2 + 0.02 for n in shape]
    tensor = build(factors)
    return tensor + noise * np.sqrt((tensor**2).mean()) * rng.standard_normal(shape), factors


def dense_of(model):
    """Return a model's tensor, computed in double precision."""
    return build([to_numpy(f) * np.float64(1) for f in model.factors])


def error_of(model, tensor, observed=...):
    tensor = to_numpy(tensor) * np.float64(1)
    return np.linalg.norm((dense_of(model) - tensor)[observed]) / np.linalg.norm(tensor[observed])


def never_rises(values, rounding=0.0):
    return bool((np.diff(values) <= rounding).all())


def shifted_peaks(count, noise, seed=0, rank=2, width=8):
    """Return slices of unequal length whose peaks shift together, and their ``(a, bs, c)``."""
    rng = np.random.default_rng(seed)
    a, c = rng.uniform(0.3, 3, (count, rank)), rng.random((width, rank)) ** 3
    centres = np.linspace(9, 15, rank) + rng.uniform(-2, 2, (count, 1))
    bs = [np.exp(-((np.c_[: 30 - i % 5] - own) ** 2) / 10) for i, own in enumerate(centres)]
    clean = [b * amounts @ c.T for b, amounts in zip(bs, a, strict=True)]
    return [x + noise * rng.standard_normal(x.shape) for x in clean], (a, bs, c)


def is_built_in(term):
    """A docstring's example also registers a term under its module's name, once it has run."""
    return term.__module__.startswith("aoadmm.") and hasattr(
        sys.modules[term.__module__], term.__name__
    )
