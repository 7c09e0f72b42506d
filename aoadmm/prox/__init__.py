"""Constraints and penalties on a factor."""

from aoadmm.prox._base import Constraint, Separable, register
from aoadmm.prox._entries import L1, Box, NonNegative, Ridge

__all__ = ["L1", "Box", "Constraint", "NonNegative", "Ridge", "Separable", "register"]
