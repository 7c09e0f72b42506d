"""Constrained matrix and tensor factorization by AO-ADMM."""

from aoadmm import losses, prox
from aoadmm._factorize import factorize
from aoadmm._model import Factorization
from aoadmm._report import Report
from aoadmm.solver.options import Solver

__all__ = ["Factorization", "Report", "Solver", "factorize", "losses", "prox"]
