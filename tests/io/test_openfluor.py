import numpy as np
import pytest

import aoadmm


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("=1+1", "'=1+1"),
        ("a;=1+1;", "a;'=1+1;"),
        ('a; "@x",-1+A1', "a;' \"@x\",'-1+A1"),
        ("from (0, -1); pH-neutral, -2.5", "from (0, -1); pH-neutral, -2.5"),
    ],
)
def test_a_field_stays_text_wherever_a_spreadsheet_splits(tmp_path, given, written):
    labels = None, np.arange(400, 440, 10), np.arange(250, 280, 10)
    scans = aoadmm.io.Dataset(np.ones((2, 4, 3)), ("sample", "emission", "excitation"), labels)
    model = aoadmm.factorize(scans, 1, random_state=0)
    aoadmm.io.write_openfluor(model, tmp_path / "a.txt", name=given)
    assert f"name\t{written}" in (tmp_path / "a.txt").read_text().splitlines()
