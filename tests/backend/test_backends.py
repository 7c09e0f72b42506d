"""What a CPU can prove about running on a GPU, and about leaving the caller's settings alone."""

import contextlib
import subprocess
import sys
import threading
from unittest import mock

import jax
import numpy as np
import pytest
import tensorly as tl
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import aoadmm
from aoadmm import Solver, losses, prox
from aoadmm.backend import linalg
from aoadmm.solver import loop
from aoadmm.solver.forms import choice
from tests.problems import error_of, planted
from tests.tuning import tune

TENSOR = np.abs(planted(noise=0.05)[0]).astype("float32")
TENSOR /= TENSOR.max()
SEEN = np.random.default_rng(0).random(TENSOR.shape) < 0.4
CONSTRAINTS = [
    *(prox.NonNegative(), prox.Box(0, np.ones(3)), prox.L1(0.01), prox.L0(1e-4), prox.Ridge(0.1)),
    *(prox.LogPenalty(0.01, 0.1), prox.Frobenius(0.1), prox.GroupLasso(0.01), prox.Simplex()),
    *(prox.L2Ball(), prox.L1Ball(), prox.UnitNorm(), prox.Cardinality(5), prox.Smooth(0.1)),
    *(prox.Quadratic(np.eye(12), 0.1), prox.TotalVariation(0.01), prox.Monotone(), prox.Unimodal()),
    *(prox.Orthonormal(), prox.Fixed(1.0, columns=[0])),
    [prox.Smooth(0.1), prox.Simplex(), prox.Unimodal()],
]
LOSSES = ["l1", "huber", "kl", "itakura_saito", losses.Beta(1.5), losses.Alpha(2), "bernoulli"]
CASES = [
    *({"constraints": {0: c, 1: prox.Ridge(0.1), 2: prox.L2Ball()}} for c in CONSTRAINTS),
    *({"loss": loss, "mask": mask} for loss in LOSSES for mask in (None, SEEN)),
    *({"loss": loss, "mask": SEEN, "solver": Solver.paper()} for loss in ("l1", "kl")),
    {},
    {"mask": SEEN, "init": "svd"},
    {"entry_weights": TENSOR.astype(float), "constraints": "non_negative"},
    {"init": (np.ones(3), planted()[1]), "fixed_modes": [0, 1], "constraints": "non_negative"},
]


class Recorder(TorchDispatchMode):
    """Lists operations, and whether each makes the host wait for a device."""

    WAITING = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "is_nonzero", "equal")

    def __init__(self):
        super().__init__()
        self.operations, self.dtypes, self.reads = [], set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:  # a view launches nothing
            self.operations.append(function.overloadpacket.__name__)
        self.dtypes |= {x.dtype for x in tree_leaves(result) if isinstance(x, torch.Tensor)}
        return result

    def waits(self):
        return self.reads + sum(name in self.WAITING for name in self.operations)


@pytest.fixture
def recorder(monkeypatch):
    """On a CPU, tolist and numpy bypass the dispatcher, though on a GPU they would wait."""
    mode = Recorder()
    for name, method in (("tolist", torch.Tensor.tolist), ("numpy", torch.Tensor.numpy)):

        def counted(tensor, read=method):
            mode.reads += 1
            return read(tensor)

        monkeypatch.setattr(torch.Tensor, name, counted)
    return mode


@pytest.mark.parametrize("options", CASES, ids=lambda o: repr(o)[:60])
def test_arrays_stay_on_the_device_and_in_float32(options, recorder, monkeypatch):
    tensor, waits, sweep = torch.from_numpy(TENSOR), [], loop.sweep

    def watched_sweep(*args):
        before = recorder.waits()
        result = sweep(*args)
        waits.append(recorder.waits() - before)
        return result

    monkeypatch.setattr(loop, "sweep", watched_sweep)
    tune(monkeypatch, "WARM_SWEEPS", 2)
    tune(monkeypatch, "HEAT", 1)
    tune(monkeypatch, "SHRINK_SWEEPS", 1)
    with torch.device("meta"), recorder:
        model = aoadmm.factorize(tensor, 3, n_iter_max=2, random_state=0, **options)
        model.to_tensor(), model.predict(([0], [1], [2]))
    assert {(f.device.type, f.dtype) for f in model.factors} == {("cpu", torch.float32)}
    assert not recorder.dtypes & {torch.float64, torch.complex128}
    assert np.isfinite(model.report.objective[-1])
    # The paper's residual test, and the exact prox of total variation, loop until they are done.
    if "solver" not in options and "TotalVariation" not in repr(options):
        assert waits and not any(waits)


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_the_compressed_start_and_the_bounds_stay_there_too(loss, recorder, monkeypatch):
    tune(monkeypatch, "CORE_SAVING", 0)
    monkeypatch.setattr(choice, "row_grams_pay", lambda *_: False)
    tensor = torch.from_numpy(planted((400, 20, 20))[0].astype("float32"))
    with torch.device("meta"), recorder:
        model = aoadmm.factorize(tensor, 3, loss=loss, n_iter_max=30, random_state=0)
    assert torch.float64 not in recorder.dtypes
    assert error_of(model, tensor) < 0.2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sweep_launches_few_operations_and_seldom_waits(dtype, recorder):
    counts = []
    with recorder:
        aoadmm.factorize(
            torch.from_numpy(TENSOR).to(dtype),
            3,
            constraints="non_negative",
            n_iter_max=40,
            tol=0,
            random_state=0,
            callback=lambda _: counts.append((len(recorder.operations), recorder.waits())),
        )
    operations, waits = np.diff(counts, axis=0).T
    assert operations.max() <= 300
    assert waits.min() == 1 and waits.max() <= 2


class Tf32(TorchDispatchMode):
    """Rounds the operands of matrix products to TF32's 10 bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm"):
            args = [((x.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for x in args]
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def coarse_products():
    """Allow TF32 on the CPU, for which PyTorch 2.6 has no setting, and round as it would."""
    with mock.patch.object(torch.backends, "mkldnn") as library, Tf32():
        library.matmul.fp32_precision = "tf32"
        yield


def test_the_callers_precision_of_products_is_seen():
    torch.set_float32_matmul_precision("medium")
    try:
        assert linalg._single_products("cpu") == 2.0**-7
    finally:
        torch.set_float32_matmul_precision("highest")
    assert linalg._single_products("cpu") == 2.0**-23


@pytest.mark.parametrize("constraints", [None, "non_negative"])
@pytest.mark.parametrize("rank", [3, 12])
def test_tf32_products_break_neither_the_cholesky_nor_the_report(rank, constraints):
    tensor = torch.from_numpy(TENSOR)
    options = {"constraints": constraints, "random_state": 0, "n_iter_max": 100}
    expected = aoadmm.factorize(tensor, rank, **options).report.errors[-1]
    with coarse_products():
        model = aoadmm.factorize(tensor, rank, **options)
    assert model.report.errors[-1] == pytest.approx(error_of(model, tensor), rel=0.01)
    assert model.report.errors[-1] < expected * (1.01 if rank == 3 else 1.2)


def test_jax_products_ask_for_full_precision():
    precisions = []

    def note(x):
        precisions.append(jax.config.jax_default_matmul_precision)
        return x

    aoadmm.factorize(jax.numpy.asarray(TENSOR[0]), 2, constraints={0: note}, n_iter_max=0)
    assert set(precisions) == {"highest"}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"constraints": "non_negative"},
        lambda: {"constraints": [prox.Box(0, np.ones(3)), prox.L1(0.01)], "mask": SEEN[0]},
        lambda: {"loss": losses.Beta(1.5)},
    ],
)
def test_a_second_jax_fit_compiles_nothing(options, caplog):
    first, again, second = (jax.numpy.asarray(TENSOR[i]) for i in (0, 0, 1))
    with jax.log_compiles():
        aoadmm.factorize(first, 3, random_state=0, **options())
        assert "Compiling jit(advance)" in caplog.text
        caplog.clear()
        aoadmm.factorize(again, 3, random_state=0, **options())
        assert "Compiling" not in caplog.text
        # Other data may call for a step of the search that the first did not.
        aoadmm.factorize(second, 3, random_state=1, **options())
    assert "Compiling jit(advance)" not in caplog.text


def test_jax_fits_with_and_without_64_bit_mode_in_one_process():
    for wide in (False, True):
        with jax.enable_x64(wide):
            tensor = jax.numpy.asarray(TENSOR[0].astype(float))
            model = aoadmm.factorize(tensor, 3, mask=~SEEN[0], n_iter_max=1, random_state=0)
            assert model.factors[0].dtype == ("float64" if wide else "float32")


LEAVES_NO_TRACE = """
import sys, numpy as np, aoadmm, tensorly as tl
heavy = {"torch", "jax", "numba", "matplotlib", "sklearn", "pandas", "xarray", "dask", "h5py"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
import jax
state = np.random.get_state()[1].copy()
model = aoadmm.factorize(jax.numpy.ones((3, 4)), 1, n_iter_max=1)
assert model.factors[0].dtype == "float32" and not jax.config.jax_enable_x64
assert tl.get_backend() == "numpy" and (np.random.get_state()[1] == state).all()
"""


def test_importing_and_fitting_leave_no_trace():
    done = subprocess.run([sys.executable, "-c", LEAVES_NO_TRACE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_fits_on_different_backends_can_run_in_threads():
    errors, seen = {}, set()

    def work(name, tensor):
        model = aoadmm.factorize(
            tensor, 3, random_state=0, callback=lambda _: seen.add(tl.get_backend())
        )
        errors[name] = model.report.errors[-1]

    jobs = {"numpy": TENSOR, "torch": torch.from_numpy(TENSOR)}.items()
    threads = [threading.Thread(target=work, args=job) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert errors["numpy"] == pytest.approx(errors["torch"], rel=1e-3)
    assert seen == {"numpy"}
