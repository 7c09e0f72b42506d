"""Whole default calls stay within their number of kernels, on the paths that a GPU takes."""

import pytest
import torch

from benchmarks import launches

MOST = {
    "non-negative": 4000,
    "parafac": 3000,
    "20% masked": 10_000,
    "Tucker": 2500,
    "PARAFAC2": 25_000,
}


@pytest.mark.parametrize("case", MOST)
def test_a_default_call_launches_few_kernels(case):
    values, mask = launches.problem(0)
    with launches.counting() as counts:
        model = launches.CALLS[case](torch.from_numpy(values), mask, random_state=0)
    assert 100 < counts.total() <= MOST[case] and model.report.errors[-1] < 0.0502
    assert not counts["_linalg_eigh"] and not counts["_linalg_svd"]
