"""``constrained_parafac`` and its class."""

import math
from dataclasses import dataclass, field
from typing import Any

from aoadmm.backend.implicit import NotDifferentiable
from aoadmm.decomposition._arguments import number
from aoadmm.decomposition._call import calling
from aoadmm.decomposition._estimator import Decomposition
from aoadmm.decomposition._keywords import Rescaled, terms_of
from aoadmm.decomposition._unscaled import depends_on_path, fit_unscaled
from aoadmm.inputs.arguments import whole_number


def constrained_parafac(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 100,
    n_iter_max_inner: int = 10,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol_outer: float | None = 1e-8,
    tol_inner: float = 1e-6,
    random_state: Any = None,
    verbose: int = 0,
    return_errors: bool = False,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
    non_negative: Any = None,
    l1_reg: Any = None,
    group_lasso: Any = None,
    l2_reg: Any = None,
    l2_square_reg: Any = None,
    unimodality: Any = None,
    normalize: Any = None,
    simplex: Any = None,
    normalized_sparsity: Any = None,
    soft_sparsity: Any = None,
    smoothness: Any = None,
    monotonicity: Any = None,
    hard_sparsity: Any = None,
    *,
    mask: Any = None,
    differentiable: bool = False,
) -> Any:
    """Fit a constrained CP model, in place of ``tensorly.decomposition.constrained_parafac``.

    Each keyword from ``non_negative`` on takes one value for all modes, a list with one for each
    mode, or ``{mode: value}``. None, False and 0 leave a mode alone, and a mode may have several.
    The results, and the arguments not listed here, are as in `parafac`.

    As in tensorly, a penalty's value is not its strength in an objective: it is the strength
    divided by ADMM's ρ, which follows the size of the other factors. A value tuned there acts the
    same here. For true strengths, and a faster fit, use `aoadmm.factorize`.

    Parameters
    ----------
    n_iter_max_inner, tol_inner : int, float
        The most ADMM steps in an update, and the residual that ends them. They matter with a
        penalty, ``normalize``, ``normalized_sparsity`` or ``hard_sparsity``, under which the fit
        takes the same steps as tensorly's. Otherwise the solver chooses.
    tol_outer : float or None
        As ``tol`` in `parafac`.
    non_negative : bool
    l1_reg : float
        A penalty on the sum of the entries' sizes.
    group_lasso : float
        A penalty on the sum of the rows' norms.
    l2_reg, l2_square_reg : float
        Penalties on the factor's norm, and on its square.
    unimodality : bool
        Each column has one peak.
    normalize : bool
        The factor is divided by its largest size.
    simplex : float
        Each column is non-negative, with this sum.
    normalized_sparsity : int
        The factor has at most this many non-zeros, and norm 1.
    soft_sparsity : float
        The sizes in each column add up to this at most.
    smoothness : float
        A penalty on half the squared steps down each column, from 0 and back to 0.
    monotonicity : bool
        No column ever falls.
    hard_sparsity : int
        The factor has at most this many non-zeros.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import constrained_parafac
    >>> tensor = np.random.default_rng(0).random((6, 8, 7))
    >>> weights, factors = constrained_parafac(tensor, 3, non_negative=True, simplex={1: 1.0})
    >>> factors[1].sum(axis=0).round(6)
    array([1., 1., 1.])
    """
    steps = whole_number(n_iter_max_inner, "n_iter_max_inner", 1)
    keywords = {
        "non_negative": non_negative,
        "l1_reg": l1_reg,
        "group_lasso": group_lasso,
        "l2_reg": l2_reg,
        "l2_square_reg": l2_square_reg,
        "unimodality": unimodality,
        "normalize": normalize,
        "simplex": simplex,
        "normalized_sparsity": normalized_sparsity,
        "soft_sparsity": soft_sparsity,
        "smoothness": smoothness,
        "monotonicity": monotonicity,
        "hard_sparsity": hard_sparsity,
    }
    inner_tol = number(tol_inner, "tol_inner")
    with calling(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        svd=svd,
        tol=number(tol_outer, "tol_outer", -math.inf),
        cvg_criterion=cvg_criterion,
        random_state=random_state,
        verbose=verbose,
        mask=mask,
        fixed_modes=fixed_modes,
        differentiable=differentiable,
    ) as call:
        terms = terms_of(keywords, call)
        free_terms = [term for mode in call.free for term in terms[mode]]
        if any(map(depends_on_path, free_terms)):
            if call.traced is not None:
                raise NotDifferentiable(
                    "these keywords follow tensorly's steps, which end at no fixed objective's "
                    "minimum; for differentiable=True, give aoadmm.factorize the constraints"
                )
            model = fit_unscaled(call, terms, steps, inner_tol)
        else:
            hard = {mode: [term for term in listed if term.hard] for mode, listed in terms.items()}
            setup = call.set_up(hard, call.solvers_start(hard))
            model = call.solved(setup, call.fit(setup, call.generated))
        # A saved model can name only public constraints, and new slices must not be rescaled.
        public = (
            [t for t in listed if not isinstance(t, Rescaled)] for listed in model.constraints
        )
        model.constraints = tuple(map(tuple, public))
        return (model, call.errors_of(model)) if return_errors else model


@dataclass(repr=False, eq=False)
class ConstrainedCP(Decomposition):
    """`constrained_parafac` as a class, in place of ``tensorly.decomposition.ConstrainedCP``.

    Attributes
    ----------
    decomposition_, errors_
        After a fit, what the function returns with ``return_errors=True``. The argument of that
        name changes nothing here, as in tensorly.

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).random((6, 8, 7))
    >>> weights, factors = ConstrainedCP(rank=2, hard_sparsity={0: 5}).fit_transform(tensor)
    >>> int(np.count_nonzero(factors[0]))
    5
    """

    rank: int | float | str
    n_iter_max: int = 100
    n_iter_max_inner: int = 10
    init: Any = "svd"
    svd: Any = "truncated_svd"
    tol_outer: float | None = 1e-8
    tol_inner: float = 1e-6
    random_state: Any = None
    verbose: int = 0
    return_errors: bool = False
    cvg_criterion: str = "abs_rec_error"
    fixed_modes: Any = None
    non_negative: Any = None
    l1_reg: Any = None
    group_lasso: Any = None
    l2_reg: Any = None
    l2_square_reg: Any = None
    unimodality: Any = None
    normalize: Any = None
    simplex: Any = None
    normalized_sparsity: Any = None
    soft_sparsity: Any = None
    smoothness: Any = None
    monotonicity: Any = None
    hard_sparsity: Any = None
    mask: Any = field(default=None, kw_only=True)
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return constrained_parafac

    def __repr__(self) -> str:
        return f"{type(self).__name__} decomposition of rank {self.rank}."
