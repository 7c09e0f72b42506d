"""How often tied starts tell an ambiguous model from a unique one, and what MinVolume recovers."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

import aoadmm
from aoadmm import prox
from benchmarks.bench_answers import generator
from benchmarks.harness import Options, Row, median, timed
from benchmarks.problems import build

Array, Generator = np.ndarray, np.random.Generator
Fit = Callable[..., Any]
POSITIVE = {"constraints": "non_negative"}
STARTS = 5


def noisy(rng: Generator, clean: Array, level: float | None = None) -> Array:
    level = rng.choice([0.001, 0.01, 0.05]) if level is None else level
    return clean + level * np.sqrt((clean**2).mean()) * rng.standard_normal(clean.shape)


def spectra(rng: Generator, count: int) -> Array:
    """Return sloping baselines with two bands each, as reflectances have."""
    x = np.linspace(0, 1, 120)[:, None]
    bands = (
        rng.uniform(0.2, 0.7, count)
        * np.exp(-(((x - rng.random(count)) / rng.uniform(0.05, 0.2, count)) ** 2))
        for _ in range(2)
    )
    return rng.uniform(0.1, 0.5, count) * (1 - x) + rng.uniform(0.1, 0.5, count) * x + sum(bands)


def land_cover(rng: Generator, count: int) -> Array:
    """Return mean spectra of unlike classes of Indian Pines, relative to the scene's mean."""
    pines = tl.datasets.load_indian_pines()
    scene, cover = np.asarray(pines.tensor, float), np.asarray(pines.ticks[0])
    means = [scene[cover == number].mean(0) for number in (2, 8, 14, 16)[:count]]
    return (means / scene.mean((0, 1))).T


def shares(rng: Generator, count: int, purity: float, samples: int = 600) -> Array:
    drawn = rng.dirichlet([0.5] * count, 20 * samples)
    return drawn[drawn.max(1) < purity][:samples]


def _dense(rng: Generator, shape: tuple[int, ...], rank: int, least: float = 0.0) -> list[Array]:
    return [least + rng.random((length, rank)) for length in shape]


def _sparse(rng: Generator, shape: tuple[int, ...], rank: int) -> list[Array]:
    return [rng.exponential(size=(n, rank)) * (rng.random((n, rank)) < 0.5) for n in shape]


def _in_ratio(factors: list[Array]) -> list[Array]:
    factors[0][:, 1] = 2 * factors[0][:, 0]
    return factors


def _cp(rng: Generator, factors: list[Array], **options: Any) -> Fit:
    return partial(aoadmm.factorize, noisy(rng, build(factors)), factors[0].shape[1], **options)


def _tucker(rng: Generator, **options: Any) -> Fit:
    clean = tl.tucker_to_tensor((rng.random((3, 3, 3)), _dense(rng, (15, 14, 13), 3, 0.2)))
    return partial(aoadmm.factorize_tucker, noisy(rng, clean, 0.01), 3, **options)


def _parafac2(rng: Generator, ambiguous: bool) -> Fit:
    amounts, spectrum = _dense(rng, (12, 20), 3, 0.1)
    amounts = _in_ratio([amounts])[0] if ambiguous else amounts
    shapes = np.linalg.cholesky(0.3 + 0.7 * np.eye(3)).T
    profiles = [np.linalg.qr(rng.standard_normal((25, 3)))[0] @ shapes for _ in amounts]
    clean = np.array([b * a @ spectrum.T for a, b in zip(amounts, profiles, strict=True)])
    signs = {0: "non_negative"}
    return partial(aoadmm.factorize_parafac2, noisy(rng, clean, 0.001), 3, constraints=signs)


def _coupled(rng: Generator, order: int) -> Fit:
    shared, *own, side = (rng.standard_normal((n, 3)) for n in (25, 20, 15, 30))
    arrays = {"x": ([shared, *own[: order - 1]], "ijk"[:order]), "y": ([shared, side], "il")}
    blocks = {k: aoadmm.Block(noisy(rng, build(f)), tuple(m)) for k, (f, m) in arrays.items()}
    return partial(aoadmm.factorize_coupled, blocks, 3)


def _signed(rng: Generator, shape: tuple[int, ...], rank: int) -> list[Array]:
    return [rng.standard_normal((length, rank)) for length in shape]


AMBIGUOUS: dict[str, Callable[[Generator], Fit]] = {
    "NMF of mixtures": lambda r: _cp(r, [shares(r, 4, 0.8, 200), spectra(r, 4)], **POSITIVE),
    "NMF, no zeros": lambda r: _cp(r, _dense(r, (80, 60), 3, 0.3), **POSITIVE),
    "signed matrix": lambda r: _cp(r, _signed(r, (40, 30), 3)),
    "CP, amounts in ratio": lambda r: _cp(
        r, _in_ratio(_dense(r, (20, 40, 30), 3, 0.2)), **POSITIVE
    ),
    "signed CP, amounts in ratio": lambda r: _cp(r, _in_ratio(_signed(r, (20, 18, 16), 3))),
    "non-negative Tucker, no zeros": partial(_tucker, **POSITIVE),
    "PARAFAC2, amounts in ratio": partial(_parafac2, ambiguous=True),
    "two coupled matrices": partial(_coupled, order=2),
}
IDENTIFIABLE: dict[str, Callable[[Generator], Fit]] = {
    "NMF, sparse factors": lambda r: _cp(r, _sparse(r, (200, 100), 4), **POSITIVE),
    "NMF, sparse factors, KL": lambda r: partial(
        aoadmm.factorize, r.poisson(10 * build(_sparse(r, (60, 50), 3))) * 1.0, 3, loss="kl"
    ),
    "non-negative CP": lambda r: _cp(r, _dense(r, (20, 40, 30), 4), **POSITIVE),
    "signed CP": lambda r: _cp(r, _signed(r, (20, 18, 16), 5)),
    "CP of order 4": lambda r: _cp(r, _dense(r, (10, 9, 8, 7), 3)),
    "plain Tucker": _tucker,
    "PARAFAC2": partial(_parafac2, ambiguous=False),
    "a tensor with a matrix": partial(_coupled, order=3),
}


def alarm(fit: Fit, seed: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(n_init=STARTS, random_state=seed)
    return "not unique" in " ".join([str(model), *(str(each.message) for each in caught)])


def _alarms(title: str, cases: dict[str, Any], options: Options) -> Iterator[Row]:
    every: list[bool] = []
    for case, make in cases.items():
        if options.wants(f"{title}: {case}"):
            found = [alarm(make(generator(case, seed)), seed) for seed in options.some_seeds(12)]
            every += found
            yield Row(f"{title}: {case}", sum(found), unit="alarms", note=f"of {len(found)}")
    if every:
        note = f"{np.mean(every):.1%} of {len(every)}, with {STARTS} starts"
        yield Row(f"**{title}**", sum(every), unit="alarms", note=note)


def angle(truth: Array, found: Array) -> float:
    """Return the mean angle between matched columns, in degrees."""
    a, b = (x / np.linalg.norm(x, axis=0).clip(1e-300) for x in (truth, found))
    angles = np.degrees(np.arccos(np.clip(a.T @ b, -1, 1)))
    return float(angles[linear_sum_assignment(angles)].mean())


def _recovery(source: Callable[..., Array], purity: float, options: Options) -> Iterator[Row]:
    case = f"MinVolume, {source.__name__.replace('_', ' ')}, largest share {purity}"
    if not options.wants(case):
        return
    ours, plain, seconds = [], [], []
    for seed in options.some_seeds(9):
        rng = generator(case, seed)
        truth = source(rng, 4)
        data = noisy(rng, shares(rng, 4, purity) @ truth.T, 0.01)
        fit = partial(aoadmm.factorize, data, 4, random_state=seed)
        terms = {0: prox.Simplex(over="rows"), 1: ["non_negative", prox.MinVolume()]}
        with warnings.catch_warnings(action="ignore"):
            took, model = timed(partial(fit, constraints=terms))
            plain.append(angle(truth, fit(**POSITIVE).factors[1]))
        ours.append(angle(truth, model.factors[1]))
        seconds.append(took)
    note = f"{min(ours):.2f}° to {max(ours):.2f}° over {len(ours)} seeds; {median(seconds):.2g} s"
    yield Row(case, median(ours), "plain NMF", median(plain), unit="degrees", note=note)


def _unmixed(data: Array, term: prox.MinVolume, **options: Any) -> tuple[Any, bool]:
    terms = {0: prox.Simplex(over="rows"), 1: ["non_negative", term]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return aoadmm.factorize(data, 4, constraints=terms, tol=1e-5, **options), bool(caught)


def _uneven(options: Options) -> Iterator[Row]:
    """Pixels differ in brightness, and each has its own variant of the spectra, as in a scene."""
    if not options.wants(case := "MinVolume, uneven scenes, strength by the manual's rule"):
        return
    found = []
    for seed in options.some_seeds(8):
        rng = generator(case, seed)
        truth = (spectra, land_cover)[seed % 2](rng, 4)
        drift = rng.standard_normal((600, 4, len(truth))).cumsum(2)
        variants = truth.T * (1 + 0.03 * drift / drift.std())
        amounts = shares(rng, 4, 0.9) * rng.uniform(0.6, 1.4, (600, 1))
        data = noisy(rng, np.einsum("ir,irb->ib", amounts, variants), 0.005)
        raw = _unmixed(data, prox.MinVolume(), random_state=seed)[0]
        data /= data.sum(1, keepdims=True)
        first = best = _unmixed(data, prox.MinVolume(), random_state=seed)[0]
        while True:
            term = best.constraints[1][1]
            trial, warned = _unmixed(data, prox.MinVolume(3 * term.strength, term.delta), init=best)
            if warned or trial.report.errors[-1] > 1.1 * first.report.errors[-1]:
                break
            best = trial
        found.append([angle(truth, model.factors[1]) for model in (best, first, raw)])
    best, first, raw = np.median(found, 0)
    note = f"worst of {len(found)} seeds {np.max(found, 0)[0]:.1f}°; unscaled pixels {raw:.1f}°"
    yield Row(case, best, "the default strength", first, unit="degrees", note=note)


def run(options: Options) -> Iterator[Row]:
    yield from _alarms("ambiguous", AMBIGUOUS, options)
    yield from _alarms("identifiable", IDENTIFIABLE, options)
    for source in spectra, land_cover:
        for purity in (0.8,) if options.quick else (0.8, 0.7):
            yield from _recovery(source, purity, options)
    yield from _uneven(options)
