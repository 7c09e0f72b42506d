"""The project's tasks. They run in the environment that nox is installed in."""

import sys

import nox

nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]

# Test arrays are small, so whole tests in parallel beat threads within one.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def run(session: nox.Session, module: str, *args: str, env: dict[str, str] | None = None) -> None:
    session.run(sys.executable, "-m", module, *args, env=env)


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
def tests(session: nox.Session) -> None:
    """Run pytest on NumPy, PyTorch and JAX. Arguments such as --device are passed on."""
    run(session, "pytest", "-q", "-n", "auto", "--dist=worksteal", *session.posargs, env=ONE_THREAD)


@nox.session
def notebooks(session: nox.Session) -> None:
    """Execute the notebooks. With --write, store their outputs."""
    run(session, "notebooks", *session.posargs)


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Run the benchmarks. Arguments such as --quick are passed on."""
    run(session, "benchmarks", *session.posargs)
