"""Constrained matrix and tensor factorization by AO-ADMM."""

import importlib
from typing import Any

from aoadmm import losses, prox
from aoadmm._factorize import factorize
from aoadmm._model import Factorization
from aoadmm._report import Report
from aoadmm._saving.archive import load
from aoadmm._selection.result import RankSelection
from aoadmm._selection.search import select_rank
from aoadmm.decomposition import (
    CP,
    CP_NN,
    CP_NN_HALS,
    ConstrainedCP,
    constrained_parafac,
    non_negative_parafac,
    non_negative_parafac_hals,
    parafac,
)
from aoadmm.solver.options import Solver

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "ConstrainedCP",
    "Factorization",
    "RankSelection",
    "Report",
    "Solver",
    "constrained_parafac",
    "factorize",
    "load",
    "losses",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "parafac",
    "prox",
    "select_rank",
]

_ON_USE = ("estimators", "io", "plot")  # these may need an extra


def __getattr__(name: str) -> Any:
    if name in _ON_USE:
        return importlib.import_module(f"aoadmm.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("aoadmm")
    raise AttributeError(f"module 'aoadmm' has no attribute {name!r}")
