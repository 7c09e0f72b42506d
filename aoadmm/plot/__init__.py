"""Pictures of a fit. Each function returns a matplotlib figure, to show, change or save."""

from aoadmm.plot._components import components
from aoadmm.plot._contours import contours
from aoadmm.plot._convergence import convergence
from aoadmm.plot._maps import maps
from aoadmm.plot._rank_selection import rank_selection
from aoadmm.plot._residuals import residuals
from aoadmm.plot._validation import validation

__all__ = [
    "components",
    "contours",
    "convergence",
    "maps",
    "rank_selection",
    "residuals",
    "validation",
]
