"""Constraints and penalties on a factor."""

from aoadmm.prox._base import Constraint, Separable, register
from aoadmm.prox._contract import check_constraint
from aoadmm.prox._entries import L1, Box, NonNegative, Ridge
from aoadmm.prox._fixed import Fixed
from aoadmm.prox._norms import Frobenius, GroupLasso, L2Ball, Orthonormal, UnitNorm
from aoadmm.prox._quadratic import Quadratic, Smooth
from aoadmm.prox._shapes import Monotone, TotalVariation, Unimodal
from aoadmm.prox._sparsity import L0, Cardinality, LogPenalty
from aoadmm.prox._sums import L1Ball, Simplex
from aoadmm.prox._volume import MinVolume

__all__ = [
    "L0",
    "L1",
    "Box",
    "Cardinality",
    "Constraint",
    "Fixed",
    "Frobenius",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "LogPenalty",
    "MinVolume",
    "Monotone",
    "NonNegative",
    "Orthonormal",
    "Quadratic",
    "Ridge",
    "Separable",
    "Simplex",
    "Smooth",
    "TotalVariation",
    "Unimodal",
    "UnitNorm",
    "check_constraint",
    "register",
]
