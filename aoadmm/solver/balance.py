"""Moving scale between blocks, to where their regularisers are least.

The model stays the same, and alternating updates make this move only in tiny steps. A *move* says
by which power of a number the columns of some blocks are multiplied. The moves are taken one after
another, each as far as it pays and norm bounds allow.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, at_least, full, tiny
from aoadmm.backend.columns import at_most
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import each_start
from aoadmm.prox._base import Constraint, Separable
from aoadmm.solver import tuning
from aoadmm.solver.loop import Loop, State
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.cores import outer, unfolded

Rescale = Callable[[Loop, State], State]
Move = tuple[tuple[int, int], ...]
"""Pairs of a place among the `Columns`, and its power in twelfths."""


class Columns(NamedTuple):
    """The slices of a block that are scaled each as one: by default, its columns."""

    block: int
    shape: tuple[int, ...] = ()
    """Where the block is a flattened array, the shape of that."""
    axis: int = 0

    def of(self, blocks: Blocks) -> Array:
        own = blocks[self.block]
        return unfolded(own, self.shape, self.axis).mT if self.shape else own

    def spread(self, scales: Array) -> Array:
        """Return what multiplies the block so that the slices are multiplied by ``scales``."""
        if not self.shape:
            return scales[:, None]
        ones = [full((len(scales), length), 1, scales) for length in self.shape]
        return outer([*ones[: self.axis], scales, *ones[self.axis + 1 :]])


def free_columns(mode: Mode, shape: tuple[int, int]) -> np.ndarray:
    """Return the columns whose scale changes only regularisers of known degree, or a norm bound."""
    free = np.full(shape[1], not mode.fixed)
    for term in mode.terms:
        by_column = term.separable in (Separable.ENTRIES, Separable.COLUMNS)
        if term in mode.regularisers and term.degree:
            at_once = type(term)._column_values is not Constraint._column_values
            free &= by_column and (at_once or shape[1] <= tuning.BALANCED_COLUMNS)
        elif term._radius is None:
            free &= by_column and term._lets(shape, grow=True)
    return free


def evening(plan: Plan, incidence: np.ndarray) -> np.ndarray:
    """Return what turns the logarithms of a component's norms into their excess over even ones.

    The model stays the same without that excess, and only blocks whose terms do not mind have any.
    """
    free = [m for m in plan.free if plan.modes[m].any_scale]
    found, own = np.zeros((len(plan.modes),) * 2), incidence[:, free]
    found[np.ix_(free, free)] = np.eye(len(free)) - np.linalg.pinv(own) @ own
    return found.round(14)


def column_shares(block: Array, move: Array) -> Array:
    """Return the share by which a small move lengthens each column of a real block."""
    squares = (block * block).sum(1)[:, None]
    return (block * move).sum(1)[:, None] / (squares + (squares == 0))


def shrinks_with_gain(mode: Mode, shape: tuple[int, int]) -> np.ndarray:
    """Return the columns whose shrinking lowers regularisers that have no known degree."""
    free = np.full(shape[1], bool(mode.regularisers) and not (mode.fixed or mode.radius))
    for term in mode.terms:
        free &= term._lets(shape, grow=False) & (term.sign_symmetric or term.degree == 0)
    return free


def _moves(incidence: np.ndarray, modes: list[int]) -> set[Move]:
    """Return moves of few factors: each factor against the earlier ones, in a few orders."""
    found = set()
    for turn in range(min(len(modes), 4)):
        basis: list[int] = []
        for m in modes[turn:] + modes[:turn]:
            powers = np.linalg.lstsq(incidence[:, basis], -incidence[:, m])[0]
            powers = np.round(12 * powers).astype(int)
            if (incidence[:, basis] @ powers + 12 * incidence[:, m]).any():
                basis.append(m)
                continue
            move = sorted(
                (k, p) for k, p in zip([*basis, m], [*powers.tolist(), 12], strict=True) if p
            )
            found.add(tuple((k, p if move[0][1] > 0 else -p) for k, p in move))
    return found


def has_an_end(move: Move, modes: Sequence[Mode], shrinking: Collection[int] = ()) -> bool:
    """Say whether a move changes some regulariser, and is stopped in each way that lowers one.

    The blocks that are ``shrinking`` have no slope to set against another, only against a bound.
    """
    sides = [[m for m, power in move if power * way > 0] for way in (1, -1)]
    paying = [any(m in shrinking or modes[m].homogeneous for m in side) for side in sides]
    bounded = [any(modes[m].radius for m in side) for side in sides]
    if all(paying):
        return not any(m in shrinking for m, _ in move)
    return (paying[0] and bounded[1]) or (paying[1] and bounded[0])


def column_balancer(
    plan: Plan,
    shapes: Sequence[tuple[int, int]],
    incidence: np.ndarray,
    uses: np.ndarray | None = None,
) -> Rescale | None:
    """Return the moves of a model whose products are of columns, or None if none can gain.

    ``incidence`` has each block's power in each product, and ``uses`` each product's columns.
    """
    wanted = plan.solver.extrapolation and plan.valued
    if not (wanted and plan.penalised):
        return None
    free, shrinking = np.zeros((len(shapes), plan.rank), bool), list[int]()
    for m in (m for m in plan.free if shapes[m][1] == plan.rank):
        free[m] = free_columns(plan.modes[m], shapes[m])
        if not (plan.modes[m].homogeneous and free[m].any()):
            own = shrinks_with_gain(plan.modes[m], shapes[m])
            free[m], shrinking = free[m] | own, shrinking + [m] * bool(own.any())
    uses = np.ones((len(incidence), plan.rank), bool) if uses is None else uses
    kinds, columns = np.vstack([uses, free]).T, dict[Move, np.ndarray]()
    for kind in np.unique(kinds, axis=0):
        used = incidence[kind[: len(uses)]]
        for move in sorted(_moves(used, np.flatnonzero(kind[len(uses) :] & used.any(0)).tolist())):
            if has_an_end(move, plan.modes, shrinking):
                columns[move] = (kinds == kind).all(1) | columns.get(move, False)
    if not columns:
        return None
    return functools.partial(
        balance,
        columns=tuple(map(Columns, range(len(shapes)))),
        moves=tuple(columns),
        flags=tuple(columns.values()),
        shrinking=tuple(shrinking),
    )


def _length(move: Move, modes: Sequence[Mode], values: dict, sizes: dict, logs: dict) -> Array:
    """Return the log of the number at which a move's rising and falling slopes about agree."""
    zero, sides = 0 * logs[move[0][0]], []
    for way in (1, -1):
        slope = bend = zero + tiny(zero)
        for m, power in move:
            for degree, value in values[m] if power * way > 0 else ():
                rate = abs(power) / 12 * degree
                own = rate * value * tl.exp(degree * logs[m])
                slope, bend = slope + own, bend + rate * own
        sides.append((tl.log(slope), bend / slope))
    length = (sides[1][0] - sides[0][0]) / (sides[0][1] + sides[1][1])
    for m, power in move:
        if modes[m].radius is not None:
            room = at_least(tl.log(modes[m].radius / sizes[m]) - logs[m], 0) * 12 / power
            length = at_most(length, room) if power > 0 else at_least(length, room)
        length = tl.where(sizes[m] > 0, length, zero)
    # A column that its regulariser does not see has no best scale.
    return tl.where(abs(length) < 20, length, zero)


@compiled
def balance(
    loop: Loop,
    state: State,
    columns: tuple[Columns, ...],
    moves: tuple[Move, ...],
    flags: tuple[Array, ...] = (),
    shrinking: tuple[int, ...] = (),
) -> State:
    """Take each of ``moves``, in the columns that its ``flags`` name."""
    modes = [loop.plan.modes[own.block] for own in columns]
    sizes, values = {}, {}
    for m in sorted({m for move in moves for m, _ in move}):
        stack = columns[m].of(state.iterate.point)
        sizes[m] = tl.sqrt(abs2(stack).sum(1))
        terms = () if m in shrinking else modes[m].homogeneous
        values[m] = [(term.degree, each_start(term._column_values, stack)) for term in terms]
        values[m] += [(1.0, sizes[m])] * (m in shrinking)
    logs = {m: 0 * size for m, size in sizes.items()}
    for number, move in enumerate(moves):
        length = _length(move, modes, values, sizes, logs)
        if flags:
            length = tl.where(asarray(flags[number], state.end) > 0, length, 0)
        logs.update({m: logs[m] + power / 12 * length for m, power in move})
    return rescale(state, {columns[m]: tl.exp(log) for m, log in logs.items()})


def rescale(state: State, scales: Mapping[Columns, Array]) -> State:
    """Multiply the columns of some blocks, and keep their duals right."""
    iterate = state.iterate
    blocks, point, duals = list(iterate.blocks), list(iterate.point), list(iterate.duals)
    for columns, own in scales.items():
        m, scale = columns.block, columns.spread(own)
        blocks[m], point[m] = blocks[m] * scale, point[m] * scale
        duals[m] = duals[m]._replace(
            multipliers=tuple(multiplier / scale for multiplier in duals[m].multipliers),
            offsets=tuple(offset * scale for offset in duals[m].offsets),
        )
    iterate = iterate._replace(blocks=tuple(blocks), point=tuple(point), duals=tuple(duals))
    return state._replace(iterate=iterate)
