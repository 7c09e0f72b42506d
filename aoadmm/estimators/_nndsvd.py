"""Boutsidis and Gallopoulos's start for NMF, from the singular vectors' larger signed parts."""

from typing import Any

import numpy as np
from sklearn.utils.extmath import randomized_svd

KINDS = ("nndsvd", "nndsvda", "nndsvdar")


def nndsvd(X: Any, rank: int, kind: str, seed: int) -> list[np.ndarray]:
    """Return both factors. The kinds leave zeros, or put the mean or small noise in their place."""
    if rank > min(X.shape):
        raise ValueError(
            f"init={kind!r} needs n_components of at most {min(X.shape)}, but got {rank}"
        )
    if isinstance(X, np.ndarray) and (gaps := np.isnan(X)).any():
        X = np.where(gaps, np.nansum(X, 0) / np.maximum((~gaps).sum(0), 1), X)
    left, values, right = randomized_svd(X, rank, random_state=seed % 2**32)
    parts = [[np.maximum(sign * v, 0) for v in (left, right.T)] for sign in (1, -1)]
    masses = np.array([np.linalg.norm(u, axis=0) * np.linalg.norm(v, axis=0) for u, v in parts])
    sizes, factors = np.sqrt(values * masses.max(0)), []
    for side in range(2):
        chosen = np.where(masses[0] >= masses[1], parts[0][side], parts[1][side])
        lengths = np.linalg.norm(chosen, axis=0)
        factors.append(chosen * sizes / np.where(lengths > 0, lengths, 1))
    mean, rng = abs(X.mean()), np.random.default_rng(seed)
    for factor in factors if kind != "nndsvd" else ():
        zeros = factor == 0
        factor[zeros] = (
            mean if kind == "nndsvda" else mean / 100 * abs(rng.normal(size=zeros.sum()))
        )
    return factors
