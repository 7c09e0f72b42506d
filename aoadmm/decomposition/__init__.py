"""The CP functions and classes of ``tensorly.decomposition``, on this package's solver."""

from aoadmm.decomposition._constrained_cp import ConstrainedCP, constrained_parafac
from aoadmm.decomposition._cp import CP, parafac
from aoadmm.decomposition._nn_cp import (
    CP_NN,
    CP_NN_HALS,
    non_negative_parafac,
    non_negative_parafac_hals,
)

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "ConstrainedCP",
    "constrained_parafac",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "parafac",
]
