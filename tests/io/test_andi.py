"""ANDI runs: each scan lists only the masses at which it saw something."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from aoadmm.cli import main
from aoadmm.io import ReadError

NAN = np.nan


def write_run(path, scans, start=60.0, mass_scale=1.0, **changes):
    """Write scans that are dicts from mass to intensity. A change to None drops a variable."""
    counts = np.int32([len(scan) for scan in scans])
    masses = np.float32([mass / mass_scale for scan in scans for mass in scan])
    variables = {
        "scan_acquisition_time": start + 0.5 * np.arange(len(scans)),
        "scan_index": np.int32(counts.cumsum() - counts),
        "point_count": counts,
        "mass_range_min": np.full(len(scans), -9999.0),
        "mass_values": masses if mass_scale == 1 else masses.round().astype("i2"),
        "intensity_values": np.float32([x for scan in scans for x in scan.values()]),
    }
    with netcdf_file(path, "w") as file:
        file.createDimension("point_number", None), file.createDimension("scan_number", len(scans))
        file.createDimension("range", 2), file.createDimension("_32_byte_string", 32)
        file.createVariable("instrument_name", "c", ("range", "_32_byte_string"))[:] = b"x"
        for name, values in (variables | changes).items():
            if values is not None:
                dimension = "point_number" if name.endswith("_values") else "scan_number"
                file.createVariable(name, values.dtype, (dimension,))[:] = values
        file.variables["mass_values"].scale_factor = np.float64(mass_scale)
    return path


SCANS = [{63.1: 1, 64.7: 2, 65.6: 4}, {}, {66.05: 8, 62.9: 16}]
MATRIX = [[1, 0, 6, 0], [0, 0, 0, 0], [16, 0, 0, 8]]


@pytest.mark.parametrize(
    "options", [{}, {"mass_scale": 0.05}, {"scan_index": None}, {"point_count": None}]
)
def test_a_run_is_scans_by_whole_masses(tmp_path, read, labels, options):
    data = read(write_run(tmp_path / "a.CDF", SCANS, **options))
    assert_array_equal(data, MATRIX)
    assert data.mode_names == ("time", "mass")
    assert labels(data) == [[60, 60.5, 61], [63, 64, 65, 66]]
    assert not any("missing" in note for note in data.notes)


def test_scans_lie_where_their_index_says(tmp_path, read):
    places = {"scan_index": np.int32([3, -1, 0]), "point_count": np.int32([2, 0, 3])}
    assert_array_equal(read(write_run(tmp_path / "a.cdf", SCANS, **places)), MATRIX[::-1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"point_count": np.int32([3, 0, 2**30])}, "scan 3 lies outside the 5 points"),
        ({"point_count": np.int32([0, 0, 0])}, "no points"),
        ({"mass_values": np.float32([1, 2, 3, 4, NAN])}, "no mass"),
        ({"mass_values": np.float32([1, 2, 3, 4, 1e30])}, "memory"),
    ],
)
def test_a_damaged_run_is_refused(tmp_path, read, changes, message):
    with pytest.raises(ReadError, match=message):
        read(write_run(tmp_path / "a.cdf", SCANS, **changes))


def test_a_mass_is_zero_within_a_runs_range_and_missing_outside(tmp_path, save, read, labels):
    write_run(tmp_path / "a.cdf", [{50: 1}, {51: 2}], mass_range_max=np.full(2, 52.0))
    write_run(tmp_path / "b.cdf", [{51: 3}, {53: 4}])
    save("samples.csv", "run,dose\na,1\nb,2\n")
    data = read(tmp_path)
    assert_array_equal(data, [[[1, 0, 0, NAN], [0, 2, 0, NAN]], [[NAN, 3, 0, 0], [NAN, 0, 0, 4]]])
    assert labels(data) == [["a", "b"], [60, 60.5], [50, 51, 52, 53]]
    assert "samples.csv" in data.warnings[0]
    assert "the masses differ" in data.warnings[1]


def test_a_folder_of_unequal_runs_goes_to_parafac2(tmp_path, capsys):
    rng, folder, out = np.random.default_rng(0), tmp_path / "runs", tmp_path / "out"
    folder.mkdir()
    spectra = rng.random((12, 2)) ** 2
    for run in range(5):
        peaks = np.exp(-((np.arange(30 + run)[:, None] - [11 + run, 17 + run]) ** 2) / 8)
        matrix = 1000 * peaks * rng.uniform(0.3, 2, 2) @ spectra.T
        scanned = range(run % 2, 12 - run // 3)
        scans = [{50.1 + mass: row[mass] for mass in scanned} for row in matrix]
        write_run(folder / f"run{run}.cdf", scans, start=60 + 0.11 * run)
    assert main(["fit", str(folder), "--rank", "2", "--out", str(out)]) == 1
    assert "--model parafac2" in capsys.readouterr().err
    assert main(["fit", str(folder), "--model", "parafac2", "--rank", "2", "--out", str(out)]) == 0
    table = pd.read_csv(out / "mode2_mass.csv", index_col=0)
    assert table.index.tolist() == list(range(50, 62))
    correlations = np.corrcoef(spectra.T, table.to_numpy().T)[:2, 2:]
    assert_allclose(abs(correlations).max(1), 1, atol=1e-3)
