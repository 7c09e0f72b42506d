"""Constrained matrix and tensor factorization by AO-ADMM."""

import importlib
from typing import Any

from aoadmm import losses, prox
from aoadmm._support.moved import keep_old_names as _keep_old_names
from aoadmm.analysis.preparation.prepare import prepare
from aoadmm.analysis.references import References
from aoadmm.analysis.selection.result import RankSelection
from aoadmm.analysis.selection.search import select_rank
from aoadmm.analysis.validation.result import Validation
from aoadmm.analysis.validation.validate import validate
from aoadmm.decomposition import (
    CP,
    CP_NN,
    CP_NN_HALS,
    ConstrainedCP,
    Parafac2,
    Tucker,
    Tucker_NN,
    Tucker_NN_HALS,
    constrained_parafac,
    coupled_matrix_tensor_3d_factorization,
    non_negative_parafac,
    non_negative_parafac_hals,
    non_negative_tucker,
    non_negative_tucker_hals,
    parafac,
    parafac2,
    partial_tucker,
    tucker,
)
from aoadmm.decomposition._patch import patch_tensorly, unpatch_tensorly
from aoadmm.fitting import transform as _transform  # noqa: F401  (serves each model's transform)
from aoadmm.models.comparison import compare
from aoadmm.models.cp import refits as _refits  # noqa: F401  (serves validate)
from aoadmm.models.cp.coupled import analysis as _blocks  # noqa: F401  (the same)
from aoadmm.models.cp.coupled.blocks import Block
from aoadmm.models.cp.coupled.factorize import factorize_coupled
from aoadmm.models.cp.coupled.result import CoupledFactorization
from aoadmm.models.cp.factorize import factorize
from aoadmm.models.cp.many import factorize_many
from aoadmm.models.cp.refine import refine
from aoadmm.models.cp.result import Factorization
from aoadmm.models.parafac2 import analysis as _slices  # noqa: F401  (the same)
from aoadmm.models.parafac2.factorize import factorize_parafac2
from aoadmm.models.parafac2.result import Parafac2Factorization
from aoadmm.models.tucker.factorize import factorize_tucker
from aoadmm.models.tucker.result import TuckerFactorization
from aoadmm.results.matching import Match
from aoadmm.results.report import Report
from aoadmm.results.saving.loading import load
from aoadmm.solver.options import Solver
from aoadmm.solver.status import Status

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "Block",
    "ConstrainedCP",
    "CoupledFactorization",
    "Factorization",
    "Match",
    "Parafac2",
    "Parafac2Factorization",
    "RankSelection",
    "References",
    "Report",
    "Solver",
    "Status",
    "Tucker",
    "TuckerFactorization",
    "Tucker_NN",
    "Tucker_NN_HALS",
    "Validation",
    "compare",
    "constrained_parafac",
    "coupled_matrix_tensor_3d_factorization",
    "factorize",
    "factorize_coupled",
    "factorize_many",
    "factorize_parafac2",
    "factorize_tucker",
    "load",
    "losses",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "non_negative_tucker",
    "non_negative_tucker_hals",
    "parafac",
    "parafac2",
    "partial_tucker",
    "patch_tensorly",
    "prepare",
    "prox",
    "refine",
    "select_rank",
    "tucker",
    "unpatch_tensorly",
    "validate",
]

# Pickles name each class by the module that held it when they were written.
_keep_old_names(
    {
        "aoadmm._components": "aoadmm.results.components",
        "aoadmm._memory": "aoadmm._support.memory",
        "aoadmm._model": "aoadmm.models.cp.result",
        "aoadmm._report": "aoadmm.results.report",
        "aoadmm._saving": "aoadmm.results.saving",
        "aoadmm._saving.terms": "aoadmm.results.saving.terms",
        "aoadmm._selection": "aoadmm.analysis.selection",
        "aoadmm._selection.result": "aoadmm.analysis.selection.result",
        "aoadmm.analysis.comparison": "aoadmm.results.matching",
        "aoadmm.fitting.coupled.factorize": "aoadmm.models.cp.coupled.factorize",
        "aoadmm.fitting.factorize": "aoadmm.models.cp.factorize",
        "aoadmm.fitting.parafac2.factorize": "aoadmm.models.parafac2.factorize",
        "aoadmm.fitting.refine": "aoadmm.models.cp.refine",
        "aoadmm.fitting.tucker.factorize": "aoadmm.models.tucker.factorize",
        "aoadmm.inputs.coupled.blocks": "aoadmm.models.cp.coupled.blocks",
        "aoadmm.results.coupled": "aoadmm.models.cp.coupled.result",
        "aoadmm.results.factorization": "aoadmm.models.cp.result",
        "aoadmm.results.origin": "aoadmm.results.record",
        "aoadmm.results.parafac2": "aoadmm.models.parafac2.result",
        "aoadmm.results.tucker": "aoadmm.models.tucker.result",
    }
)

_ON_USE = ("estimators", "io", "plot")  # these may need an extra


def __getattr__(name: str) -> Any:
    if name in _ON_USE:
        return importlib.import_module(f"aoadmm.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("aoadmm")
    raise AttributeError(f"module 'aoadmm' has no attribute {name!r}")
