"""The formulas that have closed forms with each other, or that can contradict each other."""

from enum import Enum, auto


class Kind(Enum):
    """Which formula a term is. A subclass keeps its parent's until it redefines the formula."""

    NON_NEGATIVE = auto()
    BOX = auto()
    FIXED = auto()
    L1 = auto()
    L0 = auto()
    LOG_PENALTY = auto()
    RIDGE = auto()
    FROBENIUS = auto()
    GROUP_LASSO = auto()
    SMOOTH = auto()
    QUADRATIC = auto()
    TOTAL_VARIATION = auto()
    MONOTONE = auto()
    UNIMODAL = auto()
    CARDINALITY = auto()
    SIMPLEX = auto()
    L1_BALL = auto()
    L2_BALL = auto()
    UNIT_NORM = auto()
    ORTHONORMAL = auto()
    MIN_VOLUME = auto()
    CHAIN = auto()
    MERGED = auto()
    """Any other sum of terms that has one prox."""
