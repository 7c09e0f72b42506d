"""Moving a SciPy sparse array to another backend."""

from typing import Any

import numpy as np

from aoadmm.backend.arrays import to_backend


def sparse_to_backend(array: Any, backend: str, device: str | None = None) -> Any:
    """Return a ``coo_array`` as the sparse type of ``"numpy"``, ``"torch"`` or ``"jax"``."""
    values = to_backend(array.data, backend, device)
    if backend == "numpy":
        return array
    if backend == "jax":
        from jax.experimental.sparse import BCOO

        indices = to_backend(np.stack(array.coords, axis=1), backend, device)
        return BCOO((values, indices), shape=array.shape)
    import torch

    indices = to_backend(np.stack(array.coords).astype(np.int64), backend, device)
    try:
        return torch.sparse_coo_tensor(indices, values, array.shape, check_invariants=False)
    except RuntimeError as error:
        raise ValueError(
            f"PyTorch cannot hold a sparse tensor of shape {array.shape} on this device "
            f"({str(error).splitlines()[0]}); use the numpy or the jax backend"
        ) from error
