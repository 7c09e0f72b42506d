"""The settings of the algorithm, as opposed to the problem."""

import numbers
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How a fit is computed. The objective is the same under every setting.

    Parameters
    ----------
    inner_iterations : int, optional
        The most ADMM steps in one update of a factor. By default it suits the constraints.
    inner_tol : float
        End those steps once the paper's two relative residuals are below this. 0 runs them all,
        which spares a GPU from waiting after each.
    extrapolation : bool
        Carry each factor on along its last step, and restart when the objective rises.
    compression : bool
        From a generated start, take most sweeps on a small projection of the data or in single
        precision, where that saves time. The result is still reached and measured on the data.
    column_penalty : bool
        Fit the ADMM penalty to each column. Otherwise it is the paper's ``trace(G) / rank``.
    dimension_tree : bool
        Share the passes over a dense tensor between modes: two a sweep, at any order.
    row_wise : bool
        For gaps and for losses other than least squares, give each row its own quadratic model
        where that is cheaper. Otherwise use the paper's Algorithm 2 wherever the layout allows.
    revival : bool
        Give a component that has died a new direction, and search under ``init="auto"``.
    proximal : bool
        Add the paper's proximal term, of strength ``1e-7 + 0.01 * error``, at order 3 and above.
        The strength applies to data of unit root mean square, so it follows the data's units.
    compile : bool
        On PyTorch, compile the sweep, and on CUDA replay it as a graph. That takes a minute or so
        for each shape. JAX always compiles, and NumPy never.

    Examples
    --------
    >>> Solver(compression=False).extrapolation, Solver.paper().extrapolation
    (True, False)
    """

    inner_iterations: int | None = None
    inner_tol: float = 0.0
    extrapolation: bool = True
    compression: bool = True
    column_penalty: bool = True
    dimension_tree: bool = True
    row_wise: bool = True
    revival: bool = True
    proximal: bool = False
    compile: bool = False

    def __post_init__(self) -> None:
        steps = self.inner_iterations
        if steps is not None:
            if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 1:
                raise ValueError(f"inner_iterations must be an integer of 1 or more, not {steps!r}")
            object.__setattr__(self, "inner_iterations", int(steps))
        if not (isinstance(self.inner_tol, numbers.Real) and self.inner_tol >= 0):
            raise ValueError(f"inner_tol must be a number of 0 or more, not {self.inner_tol!r}")
        for field in fields(self):
            if field.type is bool and getattr(self, field.name) not in (True, False):
                found = getattr(self, field.name)
                raise ValueError(f"{field.name} must be True or False, not {found!r}")

    @classmethod
    def paper(cls) -> "Solver":
        """Return the algorithm as Huang, Sidiropoulos and Liavas print it, with no acceleration."""
        return cls(
            inner_iterations=10,
            inner_tol=0.01,
            extrapolation=False,
            compression=False,
            column_penalty=False,
            dimension_tree=False,
            row_wise=False,
            revival=False,
            proximal=True,
        )


TUNED = Solver()
