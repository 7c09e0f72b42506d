"""Coupled CP models, as the set-up, the analyses and the command know them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import asarray
from aoadmm.backend.stacks import as_batch, moved
from aoadmm.fitting.family import BlockSpec, Family, Given, NewData, register
from aoadmm.fitting.new_slices import forgotten_mask, present, slices_for
from aoadmm.fitting.setup import Setup, data_record
from aoadmm.fitting.terms import combined_on
from aoadmm.inputs import arguments
from aoadmm.inputs.arguments import GENERATED
from aoadmm.inputs.factors import Start, matched_pair
from aoadmm.inputs.labels import Labelled, labels_of, mode_number
from aoadmm.inputs.observed import Observed, computing_on, naming
from aoadmm.models.cp.coupled.blocks import Block, checked
from aoadmm.models.cp.coupled.model import measured_parts, part_models
from aoadmm.models.cp.coupled.observed import read_blocks
from aoadmm.models.cp.coupled.result import CoupledFactorization, Member, Misfits
from aoadmm.models.cp.coupled.space import CoupledSpace
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.space import CPSpace
from aoadmm.prox._columns import ignores_zero_columns, on_columns
from aoadmm.prox._combine import Combined
from aoadmm.prox._user import as_constraint
from aoadmm.results.base import TransformCall
from aoadmm.results.report import Report
from aoadmm.solver.driver import Limits
from aoadmm.solver.linear import Linear
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Problem


@register
@dataclass(frozen=True)
class CoupledFamily(Family):
    result, title = CoupledFactorization, "coupled"
    start_forms = "a coupled model or {mode: factor}"
    even_scales = True

    resumable: bool = False
    """Whether a lone block's factors keep the order in which checkpoints hold them."""

    def model(self, tensor: Any, shapes: Sequence[tuple[int, int]] = ()) -> Linear:
        return CP(tensor)

    def recognises(self, data: Any) -> bool:
        return isinstance(data, dict) and any(hasattr(each, "modes") for each in data.values())

    def read(self, data: Any, rank: Any, **options: Any) -> Observed:  # type: ignore[override]
        if options:
            raise TypeError(
                f"each block has its own {next(iter(options))}; give it in aoadmm.Block"
            )
        rank = None if rank is None else arguments.whole_number(rank, "rank", 1)
        return read_blocks(checked(data, rank))

    def combine(
        self, observed: Observed, blocks: Sequence[BlockSpec], index: int, terms: list[Any]
    ) -> tuple[Combined, Mode]:
        """A constraint that would mind unused columns of zeros sees only the others."""
        (length, rank) = blocks[index].shape
        listed = [x.components for _, x, _ in observed.axes(index)]
        used = tuple(sorted({c for own in listed for c in own or ()})) if all(listed) else None
        if (
            used is None
            or len(used) == rank
            or ignores_zero_columns(list(map(as_constraint, terms)))
        ):
            return super().combine(observed, blocks, index, terms)
        own = combined_on(
            terms, (length, len(used)), observed.first.data.tensor.like, blocks[index].name
        )
        return replace(own, shape=(length, rank)), Mode.of(on_columns(own, used), False)

    def sweep_order(self, observed: Observed, fixed: Collection[int], count: int) -> Sequence[int]:
        """End with a mode that every block has, whose update then tells the loss.

        The rest run backwards, which keeps the usual first mode beside its neighbour in memory. A
        lone block keeps its own order, and is then a plain CP problem.
        """
        by_block = [own.modes for own in observed.arrays.values()]
        if by_block == [tuple(range(count))] and not self.resumable:
            return range(count)
        last = max(
            range(count), key=lambda m: (m not in fixed, sum(x.count(m) == 1 for x in by_block))
        )
        return [*(m for m in reversed(range(count)) if m != last), last]

    def start(
        self, init: Any, observed: Observed, blocks: Sequence[BlockSpec], fixed: Collection[int]
    ) -> tuple[Any, list[Any]]:
        names, is_model = observed.mode_names or (), isinstance(init, CoupledFactorization)
        if is_model:
            fitted = zip(init.labels.items(), init._as_fitted(), strict=True)
            init = {m: Labelled(f, None, (own, None)) for (m, own), f in fitted if m in names}
            if not init:
                raise ValueError(f"init has none of the modes {', '.join(names)}")
        elif not isinstance(init, dict):
            known = f"{', '.join(GENERATED)}, {self.start_forms}"
            raise TypeError(f"init must be one of {known}, but got a {type(init).__name__}")
        by_mode = {mode_number(key, len(names), names, "init"): x for key, x in init.items()}
        pair = Start((None, [by_mode.get(m) for m in range(len(names))]), fitted=is_model)
        _, factors = matched_pair(pair, observed.labelled, fixed, self.start_forms, False)
        # Beside fixed factors, a model's factor of other slices is generated anew.
        for m in (m for m in by_mode if is_model and fixed and m not in fixed):
            if factors[m] is not None and len(factors[m]) != observed.shape[m]:
                factors[m] = None
        return None, factors

    def space(self, problem: Problem, limits: Limits, seed: int) -> CPSpace:
        return (CPSpace if problem.plain else CoupledSpace)(problem, limits, seed, CP)

    def result_of(self, setup: Setup, blocks: list[Array], report: Report) -> CoupledFactorization:
        observed, problem, members = setup.observed, setup.problem, {}
        names, fixed = observed.mode_names or (), setup.record.fixed_modes
        for name, own in observed.arrays.items():
            record = data_record(own, (axis for axis, m in enumerate(own.modes) if m in fixed))
            modes = tuple(names[m] for m in own.modes)
            members[name] = Member(modes, own.rows, own.components, own.weight, record)
        for place, m in enumerate(setup.order):
            if not (used := problem.uses[problem.incidence[:, place] > 0].any(0)).all():
                blocks[m] = blocks[m] * asarray(used, blocks[m]) + 0

        def misfits() -> Misfits:
            with computing_on(name_of(problem.like)):
                sizes = problem.sizes or [1] * len(blocks)
                inward = tuple(blocks[m] / size for m, size in zip(setup.order, sizes, strict=True))
                found = measured_parts(part_models(problem), as_batch(moved(inward, problem.like)))
            return {
                name: (
                    part.weight * problem.unit * loss,
                    (squares / (part.summary.squares or 1)) ** 0.5,
                )
                for name, part, (loss, squares) in zip(members, problem.parts, found, strict=True)
            }

        return CoupledFactorization(
            dict(zip(names, blocks, strict=True)),
            report,
            members=members,
            constraints=dict(zip(names, setup.record.constraints, strict=True)),
            labels=dict(zip(names, observed.labels or (), strict=True)),
            misfits=misfits,
        )

    def identity(self, setup: Setup) -> dict[str, Any]:
        arrays, parts = setup.observed.arrays, setup.problem.parts
        return super().identity(setup) | {
            "blocks": [[name, own.source.mode_names] for name, own in arrays.items()],
            "shape": [part.tensor.shape for part in parts],
            "labels": [part.rows for part in parts],
            "loss": [part.loss for part in parts],
            "weight": [own.weight for own in arrays.values()],
            "components": [part.columns for part in parts],
        }

    def new_data(self, model: Any, data: Any, request: TransformCall) -> NewData:
        names, mode = ", ".join(model.blocks), model.mode_names[request.mode]
        if not isinstance(data, Mapping) or not data:
            found = "an empty one" if isinstance(data, Mapping) else f"a {type(data).__name__}"
            raise TypeError(
                f"new_data must be a dict of some of the blocks {names}, but is {found}"
            )
        blocks, held, alive = {}, dict[str, Any](), np.zeros(model.rank, bool)
        for name, given in data.items():
            if name not in model.blocks:
                raise ValueError(f"new_data has the block {name!r}, but the model has only {names}")
            with naming(name):
                blocks[name], factors = _new_block(model, name, given, mode, request.prepared)
            held |= factors
            alive |= np.all(
                [model.weights[name] != 0, *(f.any(0) for f in factors.values())], axis=0
            )
        observed = read_blocks(checked(blocks, model.rank, whole=False))
        modes = observed.mode_names or ()
        free = {modes.index(mode): request.mode}
        return NewData(self, observed, Given(map(held.get, modes)), free, alive)


def _new_block(
    model: CoupledFactorization, name: str, given: Any, mode: str, prepared: bool
) -> tuple[Block, dict[str, np.ndarray]]:
    """Return a block of new slices, whose other modes are its own, and the factors of those."""
    member, part = model._members[name], model[name]
    if mode not in member.modes:
        raise ValueError(f"no mode is named {mode!r}, only {', '.join(member.modes)}; leave it out")
    block, axis = given if isinstance(given, Block) else Block(given), member.modes.index(mode)
    unique = len(set(member.modes)) == len(member.modes)
    fitted = Labelled(part, part.mode_names if unique else None, part.labels)
    hiding = {"mask": block.mask, "entry_weights": block.entry_weights}
    request = TransformCall(axis, hiding, block.unlisted, None, prepared)
    source, hiding = slices_for(part, block.data, request, fitted)
    for message in [] if hiding else forgotten_mask(part, source, axis):
        warn_caller(f"in block {name!r}, {message}")
    modes = tuple(mode if a == axis else f"{mode}: {name} {a}" for a in range(len(member.modes)))
    labels = tuple(labels_of(source, a) if a == axis else None for a in range(len(modes)))
    whole = dict(zip(model.mode_names, model._as_fitted(), strict=True))
    factors = {
        modes[a]: whole[m][slice(None) if rows is None else rows]
        for a, (m, rows) in enumerate(zip(member.modes, member.rows, strict=True))
        if a != axis
    }
    block = Block(
        Labelled(source.tensor, modes, labels),
        loss=present(member.record.loss),
        weight=member.weight * member.modes.count(mode),  # a fitted slice was on each such axis
        components=member.components,
        unlisted=part._unlisted_in(source, block.unlisted),
        **hiding,
    )
    return block, factors
