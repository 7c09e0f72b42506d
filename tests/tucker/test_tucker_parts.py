"""Each block's problem against its design written out, which the package never does."""

import functools

import dask.array
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from aoadmm.backend import using
from aoadmm.inputs.data import read_data
from aoadmm.inputs.labels import unwrap
from aoadmm.losses import LeastSquares
from aoadmm.models.tucker.kronecker import Kronecker
from aoadmm.models.tucker.model import Tucker
from aoadmm.models.tucker.ranks import _dropped
from aoadmm.tensors import multilinear
from aoadmm.tensors.products import Memo
from tests.tucker.planted import build

SIZES = st.lists(st.tuples(st.integers(2, 4), st.integers(1, 3)), min_size=2, max_size=4)
LAYOUTS = {
    "dense": lambda x: x,
    "transposed": np.asfortranarray,
    "sparse": lambda x: scipy.sparse.coo_array(x),
    "chunked": lambda x: dask.array.from_array(x, (2, *x.shape[1:])),
}


def design_of(core, factors, index):
    """Return the model's derivative in each entry of a block, as columns."""
    block = [*factors, core][index]

    def model(unit):
        *own, middle = (unit if m == index else b for m, b in enumerate([*factors, core]))
        return build(middle, own).ravel()

    return np.transpose([model(unit.reshape(block.shape)) for unit in np.eye(block.size)])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
@given(sizes=SIZES, imaginary=st.sampled_from([0, 1j]), small=st.booleans())
def test_each_blocks_problem_is_least_squares(layout, weighted, sizes, imaginary, small):
    rng, (shape, ranks) = np.random.default_rng(0), zip(*sizes, strict=True)
    draw = lambda size: rng.standard_normal(size) + imaginary * rng.random(size)  # noqa: E731
    core, factors, listed = draw(ranks), list(map(draw, sizes)), rng.random(shape) < 0.7
    listed.flat[0] = True
    values, weights = draw(shape) * listed, rng.uniform(0.5, 2, shape) * listed
    blocks = [*(f[None] for f in factors), core.reshape(1, 1, -1)]
    with using("numpy"), pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        if small:  # as if the projections were too large to hold
            patch.setattr(multilinear, "SLAB_NUMBERS", 0)
            patch.setattr(multilinear, "RUN_NUMBERS", 40)
        unlisted = "missing" if weighted and layout == "sparse" else "zero"
        given = LAYOUTS[layout](weights) if weighted else None
        tensor = read_data(unwrap(LAYOUTS[layout](values)), None, given, unlisted).tensor
        model, memo, weights = (
            Tucker(tensor, ranks),
            Memo(),
            weights if weighted else 1 + 0 * weights,
        )
        for index, block in enumerate(blocks):
            design, (gram, rhs) = (
                design_of(core, factors, index),
                model.quadratic(blocks, index, memo),
            )
            weighed = design.conj().T * weights.ravel()
            assert rhs.ravel() == pytest.approx(weighed @ values.ravel())
            probe = draw(block.shape)
            assert gram.times(probe).ravel() == pytest.approx(weighed @ design @ probe.ravel())
        expected = (weights * abs(build(core, factors) - values) ** 2).sum() / 2
        assert model.misfit(blocks, LeastSquares())[0].item() == pytest.approx(expected)


@given(sizes=SIZES, even=st.booleans(), share=st.floats(0.01, 10))
def test_the_cores_gram_is_inverted_exactly(sizes, even, share):
    rng = np.random.default_rng(0)
    roots = [rng.standard_normal(size) + 1j * rng.random(size) for size in sizes]
    grams, ranks = [root.T @ root.conj() for root in roots], [rank for _, rank in sizes]
    with using("numpy"):
        gram = Kronecker([each[None] for each in grams], ranks, np.full((1, 1, 1), 3.0), even)
        shift, probe = share * gram.diagonal() + even, rng.random((1, 1, np.prod(ranks)))
        found = gram.inverse(shift).times(probe)
    whole = 3 * functools.reduce(np.kron, grams) + np.diag(shift.ravel())
    assert found.ravel() @ whole == pytest.approx(probe.ravel())


@given(sizes=SIZES)
def test_what_a_cut_drops_keeps_its_digits(sizes):
    shape = [length for length, _ in sizes]
    squares = 1e-8 ** np.indices(shape).sum(0)
    for last, found in np.ndenumerate(_dropped(squares)):
        rest = squares.copy()
        rest[tuple(slice(i + 1) for i in last)] = 0
        assert found == pytest.approx(rest.sum(), rel=1e-12, abs=0)
