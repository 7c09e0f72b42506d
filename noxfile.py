"""The project's tasks. All but ``oldest`` run in the environment that nox is installed in."""

import sys
import tomllib
from pathlib import Path

import nox

nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "docs", "tests", "tensorly", "notebooks"]

# Test arrays are small, so whole tests in parallel beat threads within one.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# JAX's tests spend their time compiling, which XLA's plainer code generator does twice as fast.
QUICK = ONE_THREAD | {
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
}

EXTRAS = ("torch", "jax", "numba", "sklearn", "plot", "io", "dask")
TEST_TOOLS = ("pytest", "hypothesis", "cvxpy")
QUICK_TESTS = (
    "tests/test_structure.py",
    "tests/models",
    "tests/results",
    "tests/released/test_saved.py",
    "tests/search",
    "tests/fitting/test_fit.py",
    "tests/tucker",
    "tests/parafac2",
    "tests/coupled/test_coupled_model.py",
)
CORE_TESTS = (
    "tests/backend",
    "tests/estimators",
    "tests/fitting/test_fit.py",
    "tests/fitting/test_refine.py",
    "tests/io/test_arrays.py",
    "tests/plot",
    "tests/tensors/chunked/test_sharded.py",
    "tests/tensors/chunked/test_stores.py",
)


def run(session: nox.Session, module: str, *args: str, env: dict[str, str] | None = None) -> None:
    session.run(sys.executable, "-m", module, *args, env=env)


def precompile(session: nox.Session) -> None:
    """Write bytecode even where Python is told not to, as many tests start an interpreter."""
    run(session, "compileall", "-q", "aoadmm", "benchmarks")


@nox.session
def lint(session: nox.Session) -> None:
    """Check all code with ruff."""
    run(session, "ruff", "check", ".")
    run(session, "ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Check the package's annotations with mypy."""
    run(session, "mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual in build/site. A broken link or a faulty docstring fails it."""
    run(session, "mkdocs", "build", "--strict", *session.posargs)


@nox.session
def tests(session: nox.Session) -> None:
    """Run pytest on NumPy, PyTorch and JAX. Arguments such as --device are passed on."""
    precompile(session)
    run(session, "pytest", "-q", "-n", "auto", "--dist=worksteal", *session.posargs, env=QUICK)


@nox.session
def quick(session: nox.Session) -> None:
    """Run ruff, and the tests of what all models share, on NumPy alone."""
    lint(session)
    options = "-q", "-n", "auto", "--dist=worksteal", "-k", "not jax and not torch"
    run(session, "pytest", *options, *QUICK_TESTS, *session.posargs, env=QUICK)


@nox.session
@nox.parametrize("backend", ["numpy", "pytorch", "jax"])
def tensorly(session: nox.Session, backend: str) -> None:
    """Run the tests in tensorly's wheel on aoadmm.decomposition."""
    # A module stays in one worker, or each would compile the same JAX programs again.
    env = {**QUICK, "TENSORLY_BACKEND": backend}
    run(
        session,
        "pytest",
        "-q",
        "--numprocesses=auto",
        "--dist=loadscope",
        "-p",
        "tests.decomposition.swap_tensorly",
        *session.posargs,
        env=env,
    )


@nox.session(venv_backend="venv")
def oldest(session: nox.Session) -> None:
    """Run the core tests in a new environment, at the lower bounds in pyproject.toml."""
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    needs = project["dependencies"] + [need for name in EXTRAS for need in extras[name]]
    session.install(*(need.split(",<")[0].replace(">=", "==") for need in needs), *TEST_TOOLS)
    session.run("pytest", "-q", *(session.posargs or CORE_TESTS), env=ONE_THREAD)


@nox.session
def notebooks(session: nox.Session) -> None:
    """Execute the notebooks. With --write, store their outputs."""
    alone = "--write" in session.posargs
    run(session, "notebooks", *session.posargs, env=None if alone else ONE_THREAD)


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Run the benchmarks. Arguments such as --quick are passed on."""
    run(session, "benchmarks", *session.posargs)
