"""Tucker models: default calls against tensorly's, races with pyttb, completion, and memory."""

import contextlib
import functools
import io
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl
import tensorly.decomposition

import aoadmm.decomposition
from benchmarks import peers, problems, sparse_problems
from benchmarks.harness import Options, Row, in_own_process, measured, median, spread
from benchmarks.race import Course, Peer, race, whole_calls

HIDDEN_WITHIN = 0.005


def planted(shape: Sequence[int], ranks: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    factors = [rng.random(size) for size in zip(shape, ranks, strict=True)]
    return tl.tucker_to_tensor((rng.random(ranks), factors))


def error(tensor: Any, model: Any) -> float:
    """Return the relative error of a ``(core, factors)`` pair, by tensorly or by NumPy."""
    core, factors = model
    if not scipy.sparse.issparse(tensor):
        residual = tl.tucker_to_tensor((core, factors)) - tensor
        return float(np.linalg.norm(residual) / np.linalg.norm(tensor))
    crossed = 0.0
    for first in range(0, tensor.nnz, 4096):
        part = slice(first, first + 4096)
        rows = [factor[index[part]] for factor, index in zip(factors, tensor.coords, strict=True)]
        values = np.tensordot(rows[0], core, 1)
        for each in rows[1:]:
            values = np.einsum("er,er...->e...", each, values)
        crossed += values @ tensor.data[part]
    own = np.vdot(core, tl.tucker_to_tensor((core, [factor.T @ factor for factor in factors])))
    return math.sqrt(max(0.0, 1 + (own - 2 * crossed) / (tensor.data @ tensor.data)))


def _default_calls(case: str, name: str, tensor: Any, ranks: Any, options: Options) -> Row:
    def call(module: Any, data: Any, seed: int) -> Any:
        return getattr(module, name)(data, ranks, random_state=seed)

    ours, theirs = (functools.partial(call, module) for module in (aoadmm, tensorly.decomposition))
    return whole_calls(case, [tensor], ours, (f"tensorly {name}", theirs), error, options)


def kernel(channels: int, seed: int) -> np.ndarray:
    """Return 3×3 convolution weights whose spectra fall as slowly as a trained layer's."""
    rng, sizes = np.random.default_rng(seed), np.arange(1, channels + 1) ** -0.4
    turns = [np.linalg.qr(rng.standard_normal((channels, channels)))[0] * sizes for _ in range(2)]
    weights = rng.standard_normal((channels, channels, 3, 3))
    return np.ascontiguousarray(tl.tenalg.multi_mode_dot(weights, turns, [0, 1]))


def _kernels(case: str, channels: int, options: Options) -> Row:
    def call(module: Any, data: Any, seed: int) -> Any:
        (core, factors), _ = module.partial_tucker(data, [channels // 4] * 2, modes=[0, 1])
        return core, [*factors, np.eye(3), np.eye(3)]

    ours, theirs = (
        functools.partial(call, module) for module in (aoadmm.decomposition, tensorly.decomposition)
    )
    data = [kernel(channels, seed) for seed in options.seeds]
    return whole_calls(case, data, ours, ("tensorly partial_tucker", theirs), error, options)


class _Printed(io.StringIO):
    """pyttb shows its iterates only by printing their fit."""

    def __init__(self, course: Course) -> None:
        super().__init__()
        self.course = course

    def write(self, text: str) -> int:
        if found := re.search(r"Iter \d+: fit = (\S+)", text):
            self.course.note(1 - float(found[1]))
        return len(text)


def _pyttb(tensor: Any, ranks: Sequence[int]) -> list[Peer]:
    import pyttb

    sparse = scipy.sparse.issparse(tensor)
    data = peers.as_sptensor(tensor) if sparse else pyttb.tensor(tensor)

    def pair(model: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        return model.core.full().data, [np.real(factor) for factor in model.factor_matrices]

    def alternating(seed: int, course: Course) -> Any:
        rng = np.random.default_rng(seed)  # the draws of init="random"
        start = [rng.random(size) for size in zip(tensor.shape, ranks, strict=True)]
        with contextlib.redirect_stdout(_Printed(course)):
            return pair(pyttb.tucker_als(data, ranks, init=start)[0])

    def truncated(seed: int, course: Course) -> Any:
        order = np.argsort(np.divide(ranks, tensor.shape))  # its quickest
        return pair(pyttb.hosvd(data, 0.0, verbosity=0, dimorder=order, ranks=list(ranks)))

    return [Peer("pyttb tucker_als", alternating)] + [Peer("pyttb hosvd", truncated)] * (not sparse)


def _race(case: str, tensor: Any, ranks: Sequence[int], options: Options) -> Row:
    fit = functools.partial(aoadmm.factorize_tucker, tensor, ranks)
    others = _pyttb(tensor, ranks) if options.admits("pyttb") else []
    return race(case, fit, others, functools.partial(error, tensor), options)


def _completion(case: str, options: Options) -> Row:
    seconds, errors, ranks = [], [], (3, 4, 2)
    for seed in options.some_seeds(10):
        tensor = planted((30, 25, 20), ranks, rng := np.random.default_rng(seed))
        hidden = rng.random(tensor.shape) < 0.6
        settings = {"constraints": "non_negative", "random_state": seed}
        gappy = np.where(hidden, np.nan, tensor)
        took, _, model = measured(
            functools.partial(aoadmm.factorize_tucker, gappy, ranks, **settings)
        )
        missed = (tl.tucker_to_tensor(model) - tensor)[hidden]
        seconds.append(took)
        errors.append(np.linalg.norm(missed) / np.linalg.norm(tensor[hidden]))
    misses = sum(not e <= HIDDEN_WITHIN for e in errors)
    note = f"error on the hidden entries {spread(errors, '.2g')}, {misses} of {len(errors)} missed"
    return Row(case, median(seconds), note=note)


def extra_memory(length: int, rank: int, constraints: str | None) -> list[float]:
    """Return a fit's peak beyond the tensor as a share of the tensor, its seconds and its error."""
    rng = np.random.default_rng(0)
    tensor = np.ascontiguousarray(planted((length,) * 3, (rank,) * 3, rng))
    size = 0.1 * tensor[0].std()
    for part in tensor:
        part += size * rng.standard_normal(part.shape)
    settings = {"constraints": constraints, "n_iter_max": 10, "random_state": 0}
    seconds, peak, model = measured(lambda: aoadmm.factorize_tucker(tensor, rank, **settings))
    return [peak / tensor.nbytes, seconds, model.report.errors[-1]]


def run(options: Options) -> Iterator[Row]:
    pines, ranks = problems.indian_pines(), (20, 20, 10)
    if options.quick:
        pines, ranks = pines[:40, :40, :50].copy(), (5, 5, 3)
    for name in ("tucker", "non_negative_tucker_hals"):
        if options.wants(case := f"{name}, Indian Pines, ranks {ranks}, default calls"):
            yield _default_calls(case, name, pines, ranks, options)
    for channels in (16,) if options.quick else (64, 256, 512):
        if options.wants(case := f"partial_tucker, a kernel of {channels} channels, to a quarter"):
            yield _kernels(case, channels, options)
    if options.wants(case := f"Indian Pines, ranks {ranks}, against pyttb"):
        yield _race(case, pines, ranks, options)
    shape, count = ((100, 80, 60), 3000) if options.quick else ((600, 500, 400), 50_000)
    sparse = {f"{count:,} skewed counts": (lambda: sparse_problems.skewed(shape, count), (10,) * 3)}
    if not options.quick:
        sparse["flights"] = sparse_problems.flights, (8, 10, 10, 8)
    for title, (load, ranks) in sparse.items():
        if options.wants(case := f"sparse {title}, ranks {ranks}, against pyttb"):
            yield _race(case, load(), ranks, options)
    if options.wants(case := "non-negative 30×25×20, ranks (3, 4, 2), 60% missing"):
        yield _completion(case, options)
    length = 100 if options.quick else 400
    for rank, constraints in (
        (length // 20, None),
        (length // 20, "non_negative"),
        (length // 5, None),
    ):
        if options.wants(case := f"memory, {length}³, ranks {rank}, {constraints or 'plain'}"):
            share, seconds, reached = in_own_process(extra_memory, length, rank, constraints)
            note = f"at most 10 sweeps, {seconds:.3g} s, error {reached:.4g}"
            yield Row(case, share, unit="of the tensor", note=note)
