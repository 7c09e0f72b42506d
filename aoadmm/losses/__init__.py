"""Measures of misfit between an entry of the data and of the model."""

from aoadmm.losses._base import Loss, register
from aoadmm.losses._binary import Bernoulli
from aoadmm.losses._divergences import KL, Alpha, Beta, ItakuraSaito
from aoadmm.losses._residuals import L1, Huber, LeastSquares

__all__ = [
    "KL",
    "L1",
    "Alpha",
    "Bernoulli",
    "Beta",
    "Huber",
    "ItakuraSaito",
    "LeastSquares",
    "Loss",
    "register",
]
