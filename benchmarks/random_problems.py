"""Random problems of every kind of model, with random constraints, losses and gaps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import aoadmm
from benchmarks import known_answers
from benchmarks.known_answers import (
    CONSTRAINTS,
    LOSSES,
    NON_NEGATIVE,
    PENALTIES,
    UNIT_BALL,
    Noise,
    Term,
    draw,
    norms,
)
from benchmarks.problems import build, to_numpy, weighted

Arrays = list[np.ndarray]
# The constraints that are defined at any rank.
ANY_RANK = {"no constraint", "Box", "Fixed", "Simplex", "L2Ball", "UnitNorm", "Ridge", "Frobenius"}


@dataclass(frozen=True)
class Kind:
    """A model's blocks are listed with the one that bears the drawn constraint first."""

    keys: tuple[Any, ...]
    """What ``constraints`` calls each block."""
    others: Callable[[np.random.Generator, int, bool], Arrays]
    """Draws the other blocks, at a rank, and positive or not."""
    arrays: Callable[[Arrays], Arrays]
    fit: Callable[..., Any]
    start: Callable[[Arrays], Any]
    blocks: Callable[[Any], Arrays]


def _factors(count: int) -> Callable[[np.random.Generator, int, bool], Arrays]:
    return lambda rng, rank, positive: [
        draw(rng, (n, rank), positive) for n in rng.integers(7, 25, count)
    ]


def _tucker_blocks(rng: np.random.Generator, rank: int, positive: bool) -> Arrays:
    ranks = rng.integers(2, 5, 2)
    factors = [draw(rng, (rng.integers(7, 25), own), positive) for own in ranks]
    return [*factors, draw(rng, (rank * ranks.prod(), 1), positive)]


def _core(blocks: Arrays) -> np.ndarray:
    return blocks[-1].reshape([factor.shape[1] for factor in blocks[:-1]])


def _shifted(rng: np.random.Generator, rank: int, positive: bool) -> Arrays:
    """Return amounts, and profiles that each slice rolls round, which keeps their cross-product."""
    count, length = rng.integers(6, 13), rng.integers(12, 25)
    amounts, profiles = rng.uniform(0.3, 1.3, (count, rank)), draw(rng, (length, rank), positive)
    rolled = [np.roll(profiles, shift, 0) for shift in rng.integers(0, length, count)]
    return [amounts / norms(amounts), np.array(rolled)]


def _coupled_fit(arrays: Arrays, blocks: Arrays, loss: Any, **options: Any) -> Any:
    pairs = zip(arrays, [("i", "j", "k"), ("i", "l")], strict=True)
    data = {"".join(modes): aoadmm.Block(x, modes, loss) for x, modes in pairs}
    return aoadmm.factorize_coupled(data, blocks[0].shape[1], **options)


KINDS = {
    "CP": Kind(
        (0, 1, 2),
        _factors(2),
        lambda blocks: [build(blocks)],
        lambda x, blocks, **options: aoadmm.factorize(x[0], blocks[0].shape[1], **options),
        lambda blocks: (None, blocks),
        weighted,
    ),
    "Tucker": Kind(
        (0, 1, 2, "core"),
        _tucker_blocks,
        lambda blocks: [np.einsum("pqr,ip,jq,kr->ijk", _core(blocks), *blocks[:3], optimize=True)],
        lambda x, blocks, **options: aoadmm.factorize_tucker(x[0], _core(blocks).shape, **options),
        lambda blocks: (_core(blocks), blocks[:3]),
        lambda model: [*map(to_numpy, model.factors), to_numpy(model.core).reshape(-1, 1)],
    ),
    "PARAFAC2": Kind(
        (2, 0, 1),
        _shifted,
        lambda blocks: [np.einsum("jr,kr,kir->kij", *blocks)],
        lambda x, blocks, **options: aoadmm.factorize_parafac2(x[0], blocks[0].shape[1], **options),
        lambda blocks: (blocks[1], list(blocks[2]), blocks[0]),
        lambda model: [
            model.factors[2],
            model.factors[0] * model.weights,
            np.array(model.factors[1]),
        ],
    ),
    "coupled": Kind(
        ("i", "j", "k", "l"),
        _factors(3),
        lambda blocks: [build(blocks[:3]), blocks[0] @ blocks[3].T],
        _coupled_fit,
        lambda blocks: dict(zip("ijkl", blocks, strict=True)),
        lambda model: [model.factors[mode] for mode in "ijkl"],
    ),
}


@dataclass
class RandomProblem:
    kind: Kind
    words: str
    values: Arrays
    truth: Arrays
    terms: list[list[Term]]
    noise: Noise

    def fit(self, **options: Any) -> Any:
        pairs = zip(self.kind.keys, self.terms, strict=True)
        options["constraints"] = {key: [term.given for term in terms] for key, terms in pairs}
        return self.kind.fit(self.values, self.truth, loss=self.noise.given, **options)

    def objective(self, blocks: Sequence[np.ndarray]) -> float:
        pairs = zip(self.terms, blocks, strict=True)
        total = sum(term.value(block) for terms, block in pairs for term in terms)
        for data, model in zip(self.values, self.kind.arrays(list(blocks)), strict=True):
            with np.errstate(all="ignore"):
                total += self.noise.value(data, model).sum(where=~np.isnan(data))
        return math.inf if math.isnan(total) else float(total)

    def broken(self, blocks: Sequence[np.ndarray]) -> list[str]:
        return [
            f"{type(term.given).__name__} on {key}"
            for key, terms, block in zip(self.kind.keys, self.terms, blocks, strict=True)
            for term in terms + [NON_NEGATIVE] * self.noise.positive
            if not all(map(term.holds, block if block.ndim == 3 else [block]))
        ]


def random_problem(rng: np.random.Generator, name: str) -> RandomProblem:
    """Half have least squares, half have gaps, and a fifth have no constraint but their signs."""
    kind, shapes = KINDS[name], CONSTRAINTS | PENALTIES
    loss = "least squares" if rng.random() < 0.5 else str(rng.choice(list(LOSSES)))
    constraint = "no constraint" if rng.random() < 0.2 else str(rng.choice(list(shapes)))
    noise, gaps = LOSSES[loss], rng.choice([0, 0, 0.2, 0.5])
    positive = noise.positive or rng.random() < 0.5
    rank = int(rng.integers(2, 6)) if constraint in ANY_RANK else known_answers.RANK
    shaped, terms_of = shapes[constraint]
    first = shaped(rng, draw(rng, (known_answers.SHAPE[0], rank), positive))
    truth = [first, *kind.others(rng, rank, positive)]
    # The scale goes where it is free: a penalty needs the other blocks bounded.
    carriers = [0] if constraint in PENALTIES else [1, 3][: len(kind.arrays(truth))]
    for array, block in enumerate(carriers):
        truth[block] = truth[block] * noise.size / np.sqrt((kind.arrays(truth)[array] ** 2).mean())
    values = [noise.draw(rng, model) for model in kind.arrays(truth)]
    for array in values:
        array[rng.random(array.shape) < gaps] = np.nan
    words = f"{constraint}, {loss} loss, {gaps:.0%} gaps, {'positive' if positive else 'signed'}"
    terms: list[list[Term]] = [[]] + [[NON_NEGATIVE] * positive for _ in truth[1:]]
    problem = RandomProblem(kind, words, values, truth, terms, noise)
    if constraint in CONSTRAINTS:
        terms[0] = terms_of(truth[0]) or [NON_NEGATIVE] * positive
    else:
        make, value = terms_of(truth[0])
        strength = known_answers.PENALTY_SHARE * problem.objective(truth) / value(truth[0])
        terms[0] = [Term(make(strength), lambda h: strength * value(h))]
        terms[1:] = [[*own, UNIT_BALL] for own in terms[1:]]
    return problem
