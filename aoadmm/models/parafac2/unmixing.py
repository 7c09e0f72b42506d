"""The shared factor from the slices' cross-products alone, whatever the signs of their amounts.

In the right coordinates a slice's cross-product is ``D Φ D``, with ``D`` diagonal. The product of
its diagonal and that of its inverse, the variance inflation factors, is then the same for every
slice. Sweeps, in contrast, bend the shared factor to suit whichever signs they begin with.
"""

import numpy as np

from aoadmm.models.parafac2 import tuning


def _spread(
    flat: np.ndarray, crosses: np.ndarray, inverses: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return how much the logarithms of the inflation factors vary, and the gradient of that."""
    turn = flat.reshape(crosses.shape[1:])
    back = np.linalg.inv(turn).T
    there, again = crosses @ turn, inverses @ back
    first, second = (there * turn).sum(1), (again * back).sum(1)
    logs = np.log(first * second)
    logs -= logs.mean(0)
    direct = (there * (logs / first)[:, None]).sum(0)
    indirect = (again * (logs / second)[:, None]).sum(0)
    return (logs**2).sum() / 4, (direct - back @ indirect.T @ back).ravel()


def unmixed(slices: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the square factor that slices share, given a column of theirs for each component."""
    from scipy.optimize import minimize

    rank, sizes = slices.shape[2], np.sqrt((slices**2).sum((0, 1)))
    whitened = slices / np.where(sizes > 0, sizes, 1)
    crosses = whitened.mT @ whitened
    traces = np.trace(crosses, axis1=1, axis2=2)
    largest = np.argsort(-traces, kind="stable")[: min(tuning.UNMIXED_SLICES, (traces > 0).sum())]
    crosses = crosses[largest] / traces[largest, None, None] + 1e-8 * np.eye(rank)
    given = {
        "args": (crosses, np.linalg.inv(crosses)),
        "options": {"maxiter": tuning.UNMIXING_STEPS},
    }
    turns = np.linalg.qr(rng.standard_normal((tuning.UNMIXINGS, rank, rank)))[0]
    found = [minimize(_spread, t.ravel(), jac=True, method="L-BFGS-B", **given) for t in turns]
    best = min(found, key=lambda result: np.nan_to_num(result.fun, nan=np.inf))
    return sizes[:, None] * np.linalg.pinv(best.x.reshape(rank, rank)).T
