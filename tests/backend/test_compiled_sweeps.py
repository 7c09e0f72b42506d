"""Solver(compile=True), with PyTorch's tracer alone, as generating code takes a minute."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch

import aoadmm
from aoadmm.backend import linalg, replay
from aoadmm.fitting.options import fitting_on
from tests.problems import planted

X = torch.tensor(planted((8, 7, 6), 2, noise=0.01)[0])
OPTIONS = {"init": "random", "random_state": 0, "n_iter_max": 6, "tol": 1e-12}
COMPILED = aoadmm.Solver(compile=True)


@pytest.fixture
def graphs(monkeypatch):
    found = []
    torch.compiler.reset()
    monkeypatch.setattr(replay, "BACKEND", lambda graph, _: found.append(graph) or graph.forward)
    return found


@pytest.mark.one_graph
@pytest.mark.filterwarnings("error:.*cannot be compiled")
@pytest.mark.parametrize("fit", [aoadmm.factorize, aoadmm.factorize_tucker])
def test_the_whole_sweep_is_one_graph_for_all_data(fit, graphs):
    for data in X, 2 * X:
        plain = fit(data, 2, constraints="non_negative", **OPTIONS)
        model = fit(data, 2, constraints="non_negative", solver=COMPILED, **OPTIONS)
        np.testing.assert_allclose(model.to_tensor(), plain.to_tensor(), atol=1e-9)
    assert len(graphs) == 1


def test_a_sweep_that_cannot_be_compiled_warns_and_runs(graphs):
    def reads(x):
        return x.clamp_min(0) if float(x.sum()) != 0 else x

    with pytest.warns(UserWarning, match="cannot be compiled, and runs as usual: .+"):
        model = aoadmm.factorize(X, 2, constraints=reads, solver=COMPILED, **OPTIONS)
    assert (
        model.report.objective
        == aoadmm.factorize(X, 2, constraints=reads, **OPTIONS).report.objective
    )


def test_a_replayed_step_reads_its_state_anew_and_keeps_its_results():
    """The stand-in for a graph writes to the arrays that were recorded, as CUDA's does."""
    calls = []

    def step(state):
        calls.append((state, (state[0] + 1, None)))
        return calls[-1][1]

    with mock.patch.object(torch, "cuda") as cuda:
        cuda.stream = cuda.graph = lambda *_, **__: contextlib.nullcontext()
        cuda.CUDAGraph().replay = lambda: calls[-1][1][0].copy_(calls[-1][0][0] + 1)
        replayed = replay.graphed(step, (torch.zeros(2), None))
        second = replayed(first := replayed((torch.full((2,), 5.0), None)))
    assert (first[0].tolist(), second[0].tolist(), len(calls)) == ([6, 6], [7, 7], 2)


def test_running_out_of_a_devices_memory_names_the_way_round():
    with (
        pytest.raises(torch.OutOfMemoryError, match=r"(?s)Use float32.*CUDA"),
        fitting_on("pytorch"),
    ):
        raise torch.OutOfMemoryError("CUDA out of memory")


def test_tf32_is_seen_where_there_is_only_the_older_flag():
    with mock.patch.object(
        torch.backends.cuda, "matmul", mock.Mock(["allow_tf32"], allow_tf32=True)
    ):
        assert linalg._single_products("cuda") == 2.0**-10
