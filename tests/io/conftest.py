import warnings

import pytest

from aoadmm import io


@pytest.fixture
def save(tmp_path):
    """``save(name, text or bytes)`` writes a file and returns its path."""

    def write(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read():
    """`aoadmm.io.read`, whose warnings the tests look for in ``.warnings``."""

    def quietly(*args, **options):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return io.read(*args, **options)

    return quietly
