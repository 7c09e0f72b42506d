"""A pytest plugin that runs the tests in tensorly's wheel on aoadmm's names.

    TENSORLY_BACKEND=jax python -m pytest -p tests.decomposition.swap_tensorly

It runs the tests that call one of those names, and the one other test of
``constrained_parafac``'s module. It fails unless all of them ran and passed.
"""

import gc
import importlib
import os
import zlib

import numpy as np
import pytest

from aoadmm import decomposition

MODULES = [
    "tensorly.decomposition.tests.test_cp",
    "tensorly.decomposition.tests.test_constrained_parafac",
    "tensorly.decomposition.tests.test_tucker",
    "tensorly.decomposition.tests.test_cmtf_als",
    "tensorly.decomposition.tests.test_parafac2",
]
EXPECTED = 212

# The test arrays are tiny, so XLA's optimiser would take far longer than it saves.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


def pytest_configure(config):
    config.args[:] = MODULES
    config.option.pyargs, config.option.doctestmodules = True, False
    # Swapping before the tests are imported also reaches the functions that parametrize them.
    for source in ("_cp", "_nn_cp", "_constrained_cp", "_tucker", "_cmtf_als", "_parafac2"):
        module = importlib.import_module(f"tensorly.decomposition.{source}")
        for name in set(decomposition._OURS) & set(vars(module)):
            setattr(module, name, getattr(decomposition, name))


def _is_ours(value):
    return any(value is getattr(decomposition, name) for name in decomposition._OURS)


def _uses_ours(item):
    named = map(item.function.__globals__.get, item.function.__code__.co_names)
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return any(map(_is_ours, (*named, *parameters)))


def _wanted(item):
    return _uses_ours(item) or item.name == "test_constrained_parafac_random_initialization_seed"


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not _wanted(item)])
    items[:] = filter(_wanted, items)


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


def pytest_runtest_setup(item):
    # Some of the tests draw their data from NumPy's global generator.
    np.random.seed(zlib.crc32(item.name.encode()))  # noqa: NPY002


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if hasattr(session.config, "workerinput") or session.config.option.keyword:
        return
    passed = len(reporter.stats.get("passed", ()))
    if passed < EXPECTED:
        reporter.write_line(f"\nonly {passed} of tensorly's {EXPECTED} tests passed", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
