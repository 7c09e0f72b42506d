"""Picks the tensorly backend from the input, and adds the methods that tensorly lacks.

Internal. This is the only package that names torch, jax or numba.
"""

from aoadmm.backend.dispatch import Array, callers_backend, follows, method, name_of, using

__all__ = ["Array", "callers_backend", "follows", "method", "name_of", "using"]
