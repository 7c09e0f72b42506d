import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import aoadmm
from aoadmm import Block, factorize_coupled
from aoadmm.analysis.selection.training import Division
from aoadmm.models.cp.coupled.family import CoupledFamily
from tests.coupled import planted
from tests.coupled.planted import MODES, blocks, full, noisy

LENGTHS = planted.LENGTHS | {"sample": 16}
TRUTH = planted.factors(3, lengths=LENGTHS)
USES = {"eem": (0, 1), "rna": (0, 2)}
NAMES = [f"s{i}" for i in range(16)]


def measured(seed=0, uses=USES):
    return [noisy(full(TRUTH, MODES[n], uses[n]), 0.02, 2 * seed + k) for k, n in enumerate(MODES)]


def test_the_rank_counts_the_components_of_all_blocks():
    options = {"n_init": 2, "random_state": 0, "verbose": False, "constraints": "non_negative"}
    found = aoadmm.select_rank(blocks(*measured()), [2, 3, 4], **options)
    assert found.best == found.model.rank == 3
    assert found.table["error"][1] < found.table["held_out_error"][1] < 0.05
    with pytest.raises(ValueError, match="block 'rna', it lists its components"):
        aoadmm.select_rank(blocks(*measured(), components=[0]), [2, 3])


@pytest.mark.parametrize("unlisted", [None, "missing", "zero"])
def test_a_held_out_entry_of_a_symmetric_block_is_not_seen_in_the_mirror(unlisted):
    rng, size = np.random.default_rng(0), 300 if unlisted == "zero" else 20
    half = rng.random((size, size)) * (rng.random((size, size)) < 10 / size if unlisted else 1)
    data = scipy.sparse.coo_array(half + half.T) if unlisted else half + half.T
    study = Division.of(
        CoupledFamily().read({"net": Block(data, ("n", "n"), unlisted=unlisted)}, None), 0.2, 0
    )
    (rows, columns), tensor = (
        study.holdouts["net"].indices,
        study.training.arrays["net"].data.tensor,
    )
    seen = tensor.written_out() if unlisted else tensor.values
    assert not seen[rows, columns].any() and not seen[columns, rows].any()
    assert np.count_nonzero(seen) > 0.7 * np.count_nonzero(half + half.T)


def test_an_outlier_is_named_with_its_block():
    uses = dict.fromkeys(MODES, (0, 1))
    x, y = measured(uses=uses)
    y[7] = noisy(y[7], 0.4)
    eem = aoadmm.io.Dataset(x[:13], MODES["eem"], (np.array(NAMES[:13]), None, None))
    given = {"eem": eem, "rna": Block(pd.DataFrame(y, NAMES)[2:], MODES["rna"], weight=2)}
    model = factorize_coupled(given, 2, constraints="non_negative", random_state=0)
    checks = aoadmm.validate(model, given, random_state=0)
    assert checks.passed
    assert checks.outlier_labels == ["s7"]
    assert "large residual in rna" in checks.reasons[0]
    assert checks.residuals.sum() == pytest.approx(2 * model.report.objective[-1])
    assert checks.leverage.sum() == pytest.approx(2)
    with pytest.raises(ValueError, match="data lacks the block 'rna'"):
        aoadmm.validate(model, {"eem": eem})


def test_standard_errors_are_as_large_as_the_spread_over_new_noise():
    uses = {"eem": (0, 1, 2), "rna": (0,)}

    def fit(seed):
        x, y = measured(seed, uses)
        given = blocks(x, scipy.sparse.csr_array(y), components=[0])
        return factorize_coupled(given, 3, init=TRUTH, tol=1e-9), given

    checks = aoadmm.validate(*fit(0), "sample", 0)
    repeats = [fit(seed)[0].normalized().factors for seed in range(1, 13)]
    assert checks.passed
    for mode, errors in zip(LENGTHS, checks.standard_errors, strict=True):
        spread = np.std([factors[mode] for factors in repeats], axis=0, ddof=1)
        assert 0.6 < np.linalg.norm(errors) / np.linalg.norm(spread) < 1.7
    assert not checks.standard_errors[3][:, 1:].any()


def test_a_surplus_component_fails_split_half_analysis():
    given = blocks(*measured(uses=dict.fromkeys(MODES, (0,))))
    model = factorize_coupled(given, 2, constraints="non_negative", random_state=0)
    assert not aoadmm.validate(model, given, random_state=0).passed
