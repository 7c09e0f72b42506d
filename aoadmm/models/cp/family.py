"""CP, as the set-up, the analyses and the command know it."""

from collections.abc import Sequence
from typing import Any

from aoadmm.fitting.family import Family, register
from aoadmm.fitting.setup import Setup
from aoadmm.inputs.observed import Observed
from aoadmm.models.cp.consistency import core_consistency
from aoadmm.models.cp.degeneracy import degeneracy_ahead
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.result import Factorization
from aoadmm.models.cp.space import CPSpace
from aoadmm.solver.driver import Limits
from aoadmm.solver.linear import Linear
from aoadmm.solver.problem import Problem


@register
class CPFamily(Family):
    result, title, start_forms = Factorization, "CP", "a CPTensor or (weights, factors)"
    even_scales = True

    def model(self, tensor: Any, shapes: Sequence[tuple[int, int]] = ()) -> Linear:
        return CP(tensor)

    def space(self, problem: Problem, limits: Limits, seed: int) -> CPSpace:
        return CPSpace(problem, limits, seed, CP)

    def identity(self, setup: Setup) -> dict[str, Any]:
        return {}

    def outlook(self, setup: Setup, model: Any) -> list[str]:
        return degeneracy_ahead(setup.problem, model)

    def consistency(self, observed: Observed, model: Any) -> float:
        return core_consistency(observed.first.data.tensor, model)
