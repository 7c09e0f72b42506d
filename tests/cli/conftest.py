import json
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from aoadmm.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def planted():
    rng = np.random.default_rng(0)
    return np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 2 for n in (7, 8, 9)))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, planted):
    """Run a command line in a folder that holds the planted tensor as ``x.npy``."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", planted)

    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as exit_:
            status = exit_.code
        return Outcome(status, *capsys.readouterr())

    return command
