"""Tucker models, as the set-up, the analyses and the command know them."""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.fitting.family import FACTOR_COPIES, GRAM_COPIES, BlockSpec, Family, register
from aoadmm.fitting.setup import Setup
from aoadmm.fitting.terms import combined_on
from aoadmm.inputs.arguments import start_array
from aoadmm.inputs.observed import Observed, Reading
from aoadmm.models.tucker import arguments
from aoadmm.models.tucker.gauge import rotatable
from aoadmm.models.tucker.model import Tucker
from aoadmm.models.tucker.result import TuckerFactorization, ordered
from aoadmm.models.tucker.space import TuckerSpace
from aoadmm.prox._combine import Combined
from aoadmm.prox._transposed import on_a_row
from aoadmm.prox._user import as_constraint, label
from aoadmm.results.report import Report
from aoadmm.solver.driver import Limits
from aoadmm.solver.forms.choice import item_bytes
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.problem import Problem
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.multilinear import leanest_mode


@register
@dataclass(frozen=True)
class TuckerFamily(Family):
    """The blocks are the factors and then the core, as one row."""

    result, title, start_forms = TuckerFactorization, "Tucker", arguments.START_FORMS

    identities: tuple[int, ...] = ()
    """The fixed modes of a dense tensor whose factor is the identity, and is never formed."""

    def model(self, tensor: Any, shapes: Sequence[tuple[int, int]]) -> Tucker:
        return Tucker(tensor, tuple(rank for _, rank in shapes[:-1]), identities=self.identities)

    def checked_rank(self, rank: Any, observed: Observed) -> tuple[int, ...]:
        """Whether a rank may be above its mode's length is for the entry point to say."""
        return arguments.ranks_of(rank, observed.shape, observed.mode_names, known_core=True)

    def rank_at(self, level: int, observed: Observed) -> tuple[int, ...]:
        return tuple(min(level, length) for length in observed.shape)

    def blocks(self, observed: Observed, rank: Any) -> list[BlockSpec]:
        sizes = enumerate(zip(observed.shape, rank, strict=True))
        factors = [BlockSpec(shape, observed.describe(m)) for m, shape in sizes]
        return [*factors, BlockSpec((1, math.prod(rank)), "the core", arguments.CORE)]

    def products(self, own: Reading, blocks: int) -> tuple[tuple[int, ...], ...]:
        return (tuple(range(blocks)),)

    def start_bytes(self, tensor: Tensor, rank: Any, by_row: bool = False) -> float:
        pairs, core = enumerate(zip(tensor.shape, rank, strict=True)), math.prod(rank)
        sizes = [pair for m, pair in pairs if m not in self.identities]
        numbers: float = FACTOR_COPIES * (core + sum(n * r for n, r in sizes))
        numbers += max((GRAM_COPIES * r**2 * (by_row * n + 1) for n, r in sizes), default=0)
        numbers += by_row * GRAM_COPIES * min(core, 1000) ** 2
        if tensor.stored == math.prod(tensor.shape) and hasattr(tensor, "values"):
            numbers += 2 * tensor.stored * max((r / n for n, r in sizes), default=0)
        return numbers * item_bytes(tensor.like)

    def shared_terms(self, terms: list[Any]) -> list[Any]:
        return list(filter(arguments.holds_for_core, map(as_constraint, terms)))

    def combine(
        self, observed: Observed, blocks: Sequence[BlockSpec], index: int, terms: list[Any]
    ) -> tuple[Combined, Mode]:
        if index < len(observed.shape):
            return super().combine(observed, blocks, index, terms)
        ranks, like = tuple(own.shape[1] for own in blocks[:-1]), observed.first.data.tensor.like
        terms = [arguments.flattened(term, ranks) for term in terms]
        where = "the core, whose entries a constraint sees as one column"
        core = combined_on(terms, (math.prod(ranks), 1), like, where)
        stated, splits = (tuple(map(on_a_row, each)) for each in (core.given, core.splits))
        return core, Mode(stated, splits, core.ridge)

    def plan(self, plan: Plan, observed: Observed, rank: Any) -> Plan:
        widest = max(own for m, own in enumerate(rank) if m not in self.identities)
        # On dense data all the other blocks share one pass, with this mode's new factor.
        return replace(plan, rank=widest, first=leanest_mode(observed.shape, rank))

    def idle_penalties(
        self, problem: Problem, combined: Sequence[Combined], keys: Sequence[Any]
    ) -> list[str]:
        """Any block can take the scale of any other, but only as a whole."""
        names = [*(f"mode {key}" for key in keys[:-1]), "the core"]
        return _absorbed({names[m]: combined[m] for m in sorted(problem.plan.free)})

    def start(
        self, init: Any, observed: Observed, blocks: Sequence[BlockSpec], fixed: Collection[int]
    ) -> tuple[Any, list[Any]]:
        core, factors = arguments.in_datas_order(init, observed.labelled, fixed)
        if core is not None:
            ranks = tuple(own.shape[1] for own in blocks[:-1])
            like = observed.first.data.tensor.like
            core = start_array(core, ranks, like, "init's core").reshape(1, -1)
        return None, [*factors, core]

    def placeholders(self, blocks: list[Array | None], like: Array) -> list[Array | None]:
        # They have a size that a change of units leaves alone.
        return [
            full((1, 1), 0.5, like) if m in self.identities else x for m, x in enumerate(blocks)
        ]

    def space(self, problem: Problem, limits: Limits, seed: int) -> TuckerSpace:
        return TuckerSpace(
            problem, limits, seed, functools.partial(self.model, shapes=problem.shapes)
        )

    def result_of(self, setup: Setup, blocks: list[Array], report: Report) -> TuckerFactorization:
        *factors, core = blocks
        core, factors = ordered(core.reshape(setup.rank), factors, rotatable(setup.problem.plan))
        return TuckerFactorization._of([*factors, core], report, setup.record)

    def identity(self, setup: Setup) -> dict[str, Any]:
        return super().identity(setup) | {"ranks": setup.rank}


def _absorbed(blocks: dict[str, Combined]) -> list[str]:
    """Warn of each penalty that another block can undo by growing."""

    def lets(block: Combined, grow: bool) -> bool:
        return all(np.all(term._lets(block.shape or (1, 1), grow=grow)) for term in block.given)

    messages = []
    for name, block in blocks.items():
        fading = " and ".join(dict.fromkeys(label(term) for term in block.given if term._fades))
        others = ", ".join(n for n, other in blocks.items() if n != name and lets(other, True))
        if fading and others and lets(block, False):
            messages.append(
                f"{fading} on {name} can do nothing: it can shrink while the scale moves to "
                f"{others}. Add prox.L2Ball() or prox.Ridge(strength) there."
            )
    return messages
