"""Looking over a fitted model for what its user should know."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from aoadmm.prox import MinVolume
from aoadmm.results.base import Result
from aoadmm.results.description import mode_name
from aoadmm.results.stability import ambiguity
from aoadmm.solver.status import Status

# Two components cancel if their cosine is below this, the usual mark of a degenerate pair.
OPPOSED = -0.85
# Three or more can cancel with no such pair. Their squares then sum to this many times the model's.
EXCESS = 10.0
# A component with less than this share of the largest one's squares is too small to matter.
NEGLIGIBLE = 1e-6

CURES = "Lower the rank, or add non-negativity or a Ridge penalty"
# Under `MinVolume`, a direction whose squares are below this many times its delta has collapsed.
COLLAPSED = 10.0

_wanted = ContextVar("wanted", default=True)


@contextmanager
def undiagnosed() -> Iterator[None]:
    """Do not warn of degeneracy in fits whose factors are not the caller's result."""
    token = _wanted.set(False)
    try:
        yield
    finally:
        _wanted.reset(token)


def is_diagnosing() -> bool:
    return _wanted.get()


def cancelling(inner: np.ndarray) -> str:
    """Say which components cancel, given their inner products with the largest at about 1."""
    squares = inner.diagonal()
    sizes = np.sqrt(np.where(squares > NEGLIGIBLE, squares, np.inf))
    angles = inner / np.outer(sizes, sizes)
    # A small component that opposes a large one corrects it, and does not cancel it.
    alike = np.minimum.outer(squares, squares) > np.maximum.outer(squares, squares) / 4
    first, second = np.unravel_index((angles * alike).argmin(), angles.shape)
    if alike[first, second] and (cosine := angles[first, second]) < OPPOSED:
        low, high = sorted((first, second))
        return f"components {low} and {high} nearly cancel each other (cosine {cosine:.3f})"
    if squares.sum() > EXCESS * inner.sum():
        large = ", ".join(map(str, np.flatnonzero(squares > squares.max() / EXCESS)))
        return f"components {large} are larger than the whole model, and nearly cancel each other"
    return ""


def _collapsed(model: Result) -> Iterator[str]:
    for mode, terms in enumerate(model._record.constraints):
        for term in terms:
            if isinstance(term, MinVolume) and mode not in model._record.fixed_modes:
                sizes = np.linalg.svd(model._as_fitted(mode)[mode], compute_uv=False)
                if (kept := int((sizes**2 > COLLAPSED * term._delta).sum())) < len(sizes):
                    yield (
                        f"MinVolume has collapsed a component: the {len(sizes)} columns of "
                        f"{mode_name(model, mode)} span only {kept} directions above the noise. "
                        f"Lower the rank, or the strength of {term.strength:.3g}"
                    )


def model_warnings(model: Result) -> list[str]:
    status = model.report.status
    failed = status is Status.INFEASIBLE or (status is Status.DIVERGED and _wanted.get())
    messages = [model.report.reason] if failed else []
    if _wanted.get() and model.report.n_iter and (found := model._degeneracy()):
        messages.append(f"the model is degenerate: {found}, so they mean nothing apart. {CURES}")
    if _wanted.get() and model.report.converged and model.report.n_starts > 1:
        messages += filter(None, [ambiguity(model, model.report.stability)])
    if _wanted.get() and model.report.n_iter:
        messages += _collapsed(model)
    return messages
