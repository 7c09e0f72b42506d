"""The functions and classes of ``tensorly.decomposition``, on this package's solver.

Those that have no drop-in are tensorly's own, so that one import line serves for all.
"""

from tensorly.decomposition import (
    CPPower,
    RandomizedCP,
    SymmetricCP,
    TensorRing,
    TensorRingALS,
    TensorRingALSSampled,
    TensorTrain,
    TensorTrainMatrix,
    parafac_power_iteration,
    power_iteration,
    randomised_parafac,
    robust_pca,
    sample_khatri_rao,
    symmetric_parafac_power_iteration,
    symmetric_power_iteration,
    tensor_ring,
    tensor_ring_als,
    tensor_ring_als_sampled,
    tensor_train,
    tensor_train_matrix,
)

from aoadmm.decomposition._cmtf import coupled_matrix_tensor_3d_factorization
from aoadmm.decomposition._constrained_cp import ConstrainedCP, constrained_parafac
from aoadmm.decomposition._cp import CP, parafac
from aoadmm.decomposition._nn_cp import (
    CP_NN,
    CP_NN_HALS,
    non_negative_parafac,
    non_negative_parafac_hals,
)
from aoadmm.decomposition._nn_tucker import (
    Tucker_NN,
    Tucker_NN_HALS,
    non_negative_tucker,
    non_negative_tucker_hals,
)
from aoadmm.decomposition._parafac2 import Parafac2, parafac2
from aoadmm.decomposition._tucker import Tucker, partial_tucker, tucker

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "CPPower",
    "ConstrainedCP",
    "Parafac2",
    "RandomizedCP",
    "SymmetricCP",
    "TensorRing",
    "TensorRingALS",
    "TensorRingALSSampled",
    "TensorTrain",
    "TensorTrainMatrix",
    "Tucker",
    "Tucker_NN",
    "Tucker_NN_HALS",
    "constrained_parafac",
    "coupled_matrix_tensor_3d_factorization",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "non_negative_tucker",
    "non_negative_tucker_hals",
    "parafac",
    "parafac2",
    "parafac_power_iteration",
    "partial_tucker",
    "power_iteration",
    "randomised_parafac",
    "robust_pca",
    "sample_khatri_rao",
    "symmetric_parafac_power_iteration",
    "symmetric_power_iteration",
    "tensor_ring",
    "tensor_ring_als",
    "tensor_ring_als_sampled",
    "tensor_train",
    "tensor_train_matrix",
    "tucker",
]
_OURS = [name for name in __all__ if globals()[name].__module__.startswith(__name__)]
