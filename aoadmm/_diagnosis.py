"""Looking over a fitted model for what its user should know."""

from aoadmm._model import Factorization


def model_warnings(model: Factorization) -> list[str]:
    return [model.report.reason] if model.report.reason.startswith("infeasible") else []
