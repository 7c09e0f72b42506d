"""Many small tensors in one batch, beside a loop over tensorly."""

import warnings
from collections.abc import Iterator

import numpy as np
from tensorly.decomposition import non_negative_parafac_hals, parafac

import aoadmm
from benchmarks import problems
from benchmarks.harness import Options, Row, timed

SHAPE, RANK, NOISE = (10, 9, 8), 3, 0.05


def run(options: Options) -> Iterator[Row]:
    """A fit misses if its squared residual is 1% above that of the other side, or of the truth."""
    cases = {"signed": (None, parafac), "non-negative": ("non_negative", non_negative_parafac_hals)}
    for name, (constraints, peer) in cases.items():
        count = 20 if options.quick else 1000 if peer is parafac else 100
        if not options.wants(case := f"{count:,} tensors, {name}"):
            continue
        rng = np.random.default_rng(options.seeds[0])
        draw = rng.random if constraints else rng.standard_normal
        clean = np.einsum("nir,njr,nkr->nijk", *(draw((count, n, RANK)) for n in SHAPE))
        sizes = np.sqrt((clean**2).mean((1, 2, 3), keepdims=True))
        data = clean + NOISE * sizes * rng.standard_normal(clean.shape)
        with warnings.catch_warnings(action="ignore"):
            sides = [
                timed(
                    lambda x=data, c=constraints: aoadmm.factorize_many(
                        x, RANK, constraints=c, random_state=0
                    )
                ),
                timed(lambda x=data, f=peer: [f(each, RANK) for each in x]),
            ]
        built = [[problems.build(problems.weighted(m)) for m in models] for _, models in sides]
        squares = ((np.array([*built, clean]) - data) ** 2).sum((2, 3, 4))
        ours, theirs, _ = (squares > 1.01 * squares.min(0)).sum(1)
        note = f"misses: {ours}, and tensorly's {theirs}"
        yield Row(case, sides[0][0], f"a loop over {peer.__name__}", sides[1][0], note=note)
