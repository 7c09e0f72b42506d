"""numba kernels. Reach them through `aoadmm.backend.numba_kernels.load`, never by import."""
