import numpy as np
import pytest
import scipy.io
import scipy.optimize
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import Solver, prox
from aoadmm.backend.arrays import to_numpy
from tests.problems import build, dense_of, error_of, never_rises, planted


def fit(tensor, rank=3, **options):
    return aoadmm.factorize(
        tensor, rank, **{"constraints": "non_negative", "random_state": 0, **options}
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_recovers_a_planted_tensor_in_the_inputs_type(backend, dtype):
    tensor = backend(planted()[0].astype(dtype))
    model = fit(tensor)
    weights, factors = model
    for array in (weights, *factors, model.to_tensor()):
        assert (type(array), array.dtype, array.device) == (
            type(tensor),
            tensor.dtype,
            tensor.device,
        )
    assert (to_numpy(weights) == 1).all()
    assert min(to_numpy(f).min() for f in factors) >= 0
    assert model.report.converged
    assert error_of(model, tensor) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(15, 12), (6, 5, 7, 4), (4, 3, 5, 3, 4)])
def test_any_order(shape):
    tensor = planted(shape)[0]
    assert error_of(fit(tensor, n_iter_max=2000), tensor) < 1e-6


def test_complex_data(backend):
    rng = np.random.default_rng(0)
    tensor = build([rng.standard_normal((n, 3, 2)) @ [1, 1j] for n in (12, 10, 8)])
    model = fit(backend(tensor), constraints=None)
    assert error_of(model, tensor) < 1e-10
    np.testing.assert_allclose(to_numpy(model.to_tensor()), tensor, atol=1e-8)


def test_an_unconstrained_matrix_reaches_the_truncated_svd():
    matrix = np.random.default_rng(0).standard_normal((30, 20))
    singular = np.linalg.svd(matrix, compute_uv=False)
    model = fit(matrix, 4, constraints=None, tol=1e-12)
    assert model.report.objective[-1] == pytest.approx((singular[4:] ** 2).sum() / 2, rel=1e-8)


def test_a_seed_gives_the_same_start_and_fit_on_every_backend(backend):
    tensor = planted(noise=0.05)[0]
    for init in ("random", "svd"):
        for sweeps in (0, 8):
            expected = fit(tensor, init=init, n_iter_max=sweeps)
            found = fit(backend(tensor), init=init, n_iter_max=sweeps)
            for a, b in zip(found.factors, expected.factors, strict=True):
                np.testing.assert_allclose(to_numpy(a), b, atol=1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("noise", [0.1, 1e-4])
def test_the_report_describes_the_returned_model(backend, dtype, noise):
    tensor = planted(noise=noise)[0].astype(dtype)
    model = fit(backend(tensor), tol=0, n_iter_max=90)
    report = model.report
    assert report.n_iter == len(report.objective) == len(report.errors) == len(report.times) == 90
    assert never_rises(report.errors, rounding=8 * np.finfo(dtype).eps)
    assert never_rises(-np.array(report.times))
    rel = 1e-8 if dtype == "float64" else 1e-3
    assert report.errors[-1] == pytest.approx(error_of(model, tensor), rel=rel)
    assert report.objective[-1] == pytest.approx(
        ((dense_of(model) - tensor) ** 2).sum() / 2, rel=rel
    )
    assert not report.converged and "n_iter_max" in report.reason


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([Solver(), Solver.paper()]))
def test_running_longer_is_never_worse(seed, rank, solver):
    tensor = np.random.default_rng(seed).random((6, 5, 4))
    terms = [prox.NonNegative(), prox.L1(0.05), prox.Ridge(0.02)]
    objectives = []
    for sweeps in (1, 2, 5, 12):
        model = fit(tensor, rank, constraints=terms, n_iter_max=sweeps, solver=solver)
        penalty = sum(0.05 * f.sum() + 0.01 * (f**2).sum() for f in model.factors)
        objectives.append(((dense_of(model) - tensor) ** 2).sum() / 2 + penalty)
        assert model.report.objective[-1] == pytest.approx(objectives[-1], rel=1e-9)
    assert (np.diff(objectives) <= 1e-12).all()


@pytest.mark.parametrize("solver", [Solver(), Solver.paper()])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float64", s) for s in (1e-12, 1e12, 1e-120, 1e120)]
    + [("float32", s) for s in (1e-20, 1e20, 1e-4, 1e4, 1e-30, 1e30)],
)
def test_the_fit_does_not_depend_on_units(dtype, scale, solver):
    tensor = planted(noise=0.05)[0]
    expected = fit(tensor.astype(dtype), n_iter_max=15, tol=0, solver=solver)
    scaled = (tensor * scale).astype(dtype)
    model = fit(scaled, n_iter_max=15, tol=0, solver=solver)
    assert model.report.errors[-1] == pytest.approx(expected.report.errors[-1], rel=1e-4)
    assert error_of(model, scaled) == pytest.approx(expected.report.errors[-1], rel=1e-4)
    assert model.report.objective[-1] / scale**2 == pytest.approx(
        expected.report.objective[-1], rel=1e-3
    )


def test_constraints_keep_their_meaning_at_extreme_scales():
    tensor = planted(noise=0.05)[0].astype("float32")

    def objective(scale):
        bounded = prox.Box(0, 0.3), prox.L2Ball()
        terms = {0: [prox.L1(0.1 * scale), prox.Ridge(0.1)], 1: bounded[0], 2: bounded[1]}
        model = fit(tensor * np.float32(scale), constraints=terms)
        assert model.factors[1].max() <= np.float32(0.3)
        return model.report.objective[-1] / scale**2

    assert objective(1e20) == pytest.approx(objective(1), rel=1e-3)
    assert objective(1e-20) == pytest.approx(objective(1), rel=1e-3)


@pytest.mark.parametrize("constraints", [None, "non_negative"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("init", ["auto", "svd"])
@pytest.mark.parametrize(
    ("tensor", "rank"),
    [
        (np.zeros((4, 5, 3)), 2),
        (np.full((4, 5, 3), 7.0), 3),
        (planted((5, 4, 3), 1)[0], 9),
        (planted((1, 6, 5), 1)[0], 2),
        (planted((6, 1), 1)[0], 7),
        (np.ones((1, 1, 1)), 2),
    ],
)
def test_degenerate_data_is_fitted(tensor, rank, init, dtype, constraints):
    model = fit(tensor.astype(dtype), rank, constraints=constraints, init=init)
    np.testing.assert_allclose(dense_of(model), tensor, atol=1e-3 * tensor.max() + 1e-12)
    assert np.isfinite(model.report.errors).all()


def test_negative_data_under_non_negativity():
    tensor = planted()[0]
    shifted = tensor - 0.02
    assert shifted.min() < 0
    assert error_of(fit(shifted), shifted) < np.linalg.norm(tensor - shifted) / np.linalg.norm(
        shifted
    )
    assert fit(-tensor).report.errors[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "arrange",
    [
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.transpose(1, 0, 2).copy().transpose(1, 0, 2),
        lambda x: x.astype(">f8"),
        np.ndarray.tolist,
    ],
)
def test_memory_layout_changes_nothing(arrange):
    tensor = planted(noise=0.05)[0]
    arranged = arrange(tensor)
    if isinstance(arranged, np.ndarray):
        arranged.flags.writeable = False
    found, expected = fit(arranged, n_iter_max=10), fit(tensor, n_iter_max=10)
    np.testing.assert_allclose(dense_of(found), dense_of(expected), atol=1e-10)


@pytest.mark.parametrize(
    ("given", "promoted"),
    [("int32", "float64"), ("uint8", "float64"), ("bool", "float64"), ("float16", "float32")],
)
def test_other_dtypes_are_promoted(backend, given, promoted):
    tensor = np.einsum("i,j->ij", [1, 0, 1], [1, 1, 0, 1]).astype(given)
    model = fit(backend(tensor), 1)
    assert to_numpy(model.factors[0]).dtype == promoted
    assert error_of(model, tensor) < 1e-5


def test_a_tensor_that_requires_gradients():
    import torch

    tensor = torch.tensor(planted()[0], requires_grad=True)
    model = fit(tensor)
    assert not any(f.requires_grad for f in model.factors)
    assert tensor.requires_grad and torch.is_grad_enabled()
    assert error_of(model, tensor) < 1e-10


@pytest.mark.parametrize("modes", [[0], [0, 1], [0, 1, 2]])
def test_a_dead_component_is_revived(modes):
    tensor, factors = planted()
    for mode in modes:
        factors[mode][:, 1] = 0
    factors[2][:, 1] *= -1
    assert error_of(fit(tensor, init=(None, factors)), tensor) < 1e-8


@pytest.mark.parametrize("free", [0, 1, 2])
def test_fixed_modes_stay_and_the_free_one_is_the_nnls_answer(backend, free):
    tensor, factors = planted(noise=0.5)
    fixed = [m for m in range(3) if m != free]
    start = [backend(f) for f in factors]
    model = fit(backend(tensor), init=(backend(np.full(3, 2.0)), start), fixed_modes=fixed)
    design = np.einsum("ir,jr->ijr", *(factors[m] for m in fixed)).reshape(-1, 3)
    rows = np.moveaxis(tensor, free, 0).reshape(tensor.shape[free], -1)
    expected = [scipy.optimize.nnls(design, row)[0] for row in rows]
    np.testing.assert_allclose(to_numpy(model.factors[free]), expected, atol=1e-5)
    for m in fixed:
        np.testing.assert_array_equal(to_numpy(model.factors[m]), factors[m])


def test_a_start_is_used_whole_and_left_alone():
    tensor, factors = planted()
    start = tl.cp_tensor.CPTensor((np.array([2.0, 3, 4]), [factors[0] / [2, 3, 4], *factors[1:]]))
    copies = [f.copy() for f in start.factors]
    for options in ({"n_iter_max": 0}, {"fixed_modes": [0, 1, -1]}, {}):
        model = fit(tensor, init=start, **options)
        assert model.report.errors[-1] < 1e-14
        assert not any(np.shares_memory(a, b) for a in model.factors for b in start.factors)
    assert all(map(np.array_equal, copies, start.factors))


def test_several_starts_return_the_best():
    tensor = np.random.default_rng(1).random((8, 7, 6)) ** 4
    finals = []

    def note(model):
        if model.report.n_iter == 20:
            finals.append(model.report.objective[-1])

    model = fit(tensor, 5, n_init=4, n_iter_max=20, tol=0, callback=note)
    assert len(set(finals)) == model.report.n_starts == 4
    assert model.report.objective[-1] == min(finals)
    assert model.report.n_best == sum(f <= min(finals) * 1.001 for f in finals)
    assert finals[0] == fit(tensor, 5, n_iter_max=20, tol=0).report.objective[-1]


def test_the_callback_sees_each_model_and_can_stop(backend):
    tensor, seen = planted(noise=0.1)[0], []

    def watch(model):
        assert tl.get_backend() == "numpy"
        assert model.report.errors[-1] == pytest.approx(error_of(model, tensor))
        seen.append(model.report.n_iter)
        model.factors[0] *= 0
        return len(seen) == 3

    model = fit(backend(tensor), callback=watch, n_init=2)
    assert seen == [1, 2, 3]
    assert "callback" in model.report.reason and not model.report.converged
    assert model.report.errors[-1] == pytest.approx(error_of(model, tensor))


def test_max_time_stops_the_fit():
    tensor = planted(noise=0.1)[0]
    model = fit(tensor, max_time=0, n_init=5)
    assert (model.report.n_iter, model.report.n_starts) == (1, 1)
    assert "max_time" in model.report.reason
    assert model.report.errors[-1] == pytest.approx(error_of(model, tensor))


def test_the_progress_bar_goes_to_standard_error(capsys):
    fit(planted()[0], verbose=True, n_iter_max=4, tol=0)
    out, err = capsys.readouterr()
    assert out == "" and "4/4" in err and "error" in err


def test_amino_acid_concentrations(shared_data):
    data = scipy.io.loadmat(shared_data / "amino.mat")
    scores = fit(data["X"]).factors[0]
    assert (np.corrcoef(scores.T, data["y"].T)[:3, 3:].max(0) > 0.995).all()


def test_a_strong_threshold_does_not_remove_components_that_are_still_random():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, 3)) for n in (40, 30, 30)]
    factors[1:] = [f / np.linalg.norm(f, axis=0) for f in factors[1:]]
    tensor, shrunk = build(factors), np.sign(factors[0]) * np.maximum(np.abs(factors[0]) - 0.7, 0)
    known = ((tensor - build([shrunk, *factors[1:]])) ** 2).sum() / 2 + 0.7 * np.abs(shrunk).sum()
    model = fit(tensor, constraints={0: prox.L1(0.7), 1: prox.L2Ball(), 2: prox.L2Ball()})
    assert model.report.objective[-1] <= known


def test_a_signed_factor_takes_the_sign_that_the_others_cannot():
    tensor = -planted()[0]
    assert error_of(fit(tensor, constraints={0: "non_negative", 1: "non_negative"}), tensor) < 1e-8


def test_float32_converges_close_to_its_rounding_error():
    tensor = planted((60, 60, 60), 5, noise=1e-4)[0].astype("float32")
    model = fit(tensor, 5)
    assert model.report.converged
    assert model.report.errors[-1] == pytest.approx(error_of(model, tensor), rel=1e-3)
    assert model.report.errors[-1] < 1e-4
