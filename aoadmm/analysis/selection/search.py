"""From the arguments of `select_rank` to its result."""

import functools
import inspect
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.progress import progress_bar
from aoadmm.analysis.selection.result import RankSelection, Table
from aoadmm.analysis.selection.training import Division
from aoadmm.analysis.selection.trials import Trials
from aoadmm.backend import name_of
from aoadmm.fitting.entry import OF_THE_DATA, OF_THE_PROBLEM, split_options
from aoadmm.fitting.family import FAMILIES, Family
from aoadmm.fitting.ladder import Ladder
from aoadmm.fitting.options import Options, fitting_on
from aoadmm.fitting.ranks import Ranks
from aoadmm.fitting.setup import Setup, set_up
from aoadmm.inputs import arguments
from aoadmm.inputs.groups import separate_groups
from aoadmm.inputs.observed import Observed, computing_on
from aoadmm.results.base import first_kind
from aoadmm.results.diagnosis import model_warnings, undiagnosed

MOST_RANKS = 1000


def _family_for(data: Any, model: Any) -> Family:
    """Return the kind of model that was asked for, or else the only one that takes this data."""
    if model is None:
        return next((f for f in FAMILIES.values() if f.recognises(data)), FAMILIES[first_kind()])
    if not isinstance(model, str) or model not in FAMILIES:
        raise ValueError(f"model must be one of {', '.join(sorted(FAMILIES))}, but got {model!r}")
    return FAMILIES[model]


def _checked_ranks(ranks: Any) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, as in range(1, 7), but got {ranks!r}")
    listed = list(itertools.islice(ranks, MOST_RANKS + 1))
    if len(listed) > MOST_RANKS:
        raise ValueError(f"ranks lists more than {MOST_RANKS:,}; try fewer, as in range(5, 100, 5)")
    found = sorted({arguments.whole_number(rank, "each of ranks", 1) for rank in listed})
    if not found:
        raise ValueError("ranks is empty; list the ranks to try, as in range(1, 7)")
    return found


def _check_options(options: dict[str, Any]) -> None:
    """Check that a fit takes these options, and that they suit every rank."""
    known = {*OF_THE_DATA, *OF_THE_PROBLEM, *inspect.signature(Options.checked).parameters}
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"select_rank() got an unexpected keyword argument {unknown[0]!r}")
    if not isinstance(options.get("init", ""), str):
        raise ValueError('given factors have one rank, so init must be "auto", "random" or "svd"')
    if options.get("checkpoint") is not None:
        raise ValueError("a checkpoint holds one fit, so select_rank cannot use one")


def select_rank(
    tensor: Any,
    ranks: Iterable[int],
    *,
    model: str | None = None,
    n_init: int = 5,
    held_out: float = 0.1,
    tol: float = 1e-4,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
    verbose: bool = True,
    **options: Any,
) -> RankSelection:
    """Fit several ranks, measure each, and recommend one.

    The recommendation is the highest rank that predicts held-out entries better than the lower
    ones, unless the gain is small and its components are in doubt. The more its gain on all the
    data stands out from noise, the less proof is asked of the held-out entries. A model whose
    components cancel each other is never recommended while any other was tried.

    Parameters
    ----------
    tensor : array
        Anything that `factorize`, `factorize_parafac2` or `factorize_coupled` takes.
    ranks : iterable of int
    model : {"cp", "parafac2", "coupled", "tucker"}, optional
        By default CP, unless the data is a dict of `Block` or slices that only PARAFAC2 takes. A
        Tucker model gets each rank in every mode, up to the mode's length.
    n_init : int
        The independent starts for each rank, which run together. The best model of the rank
        below gives a further one. Agreement needs at least two.
    held_out : float
        The share of the observed entries to set aside, up to about a million. They are the same
        for every rank.
    tol : float
        As in `factorize`, with a looser default.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar on standard error.
    **options
        As in the model's fit: ``constraints``, ``loss``, ``mask`` and so on. ``max_time`` is for
        each batch of fits.

    Returns
    -------
    RankSelection
        With ``best``, ``alternative``, ``reason``, ``table``, ``model`` and ``models``.

    Examples
    --------
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (10, 11, 12)))
    >>> tensor += 0.1 * rng.normal(size=tensor.shape)
    >>> aoadmm.select_rank(tensor, [1, 2, 3], n_init=2, random_state=0, verbose=False).best
    2
    """
    ranks, n_init = _checked_ranks(ranks), arguments.whole_number(n_init, "n_init", 1)
    if not 0 < arguments.non_negative_number(held_out, "held_out") <= 0.5:
        raise ValueError(f"held_out must be a share above 0 and up to 0.5, but got {held_out}")
    seed, family = arguments.seed_of(random_state), _family_for(tensor, model)
    _check_options(options)
    of_data, terms, running = split_options(family, options | {"tol": tol})
    observed = family.read(tensor, None, **{n: x for n, x in of_data.items() if x is not None})

    def ladder(data: Observed, seed: int, starts: int = 1) -> Ladder:
        @functools.lru_cache(maxsize=1)
        def at_rank(rank: int) -> Setup:
            with computing_on(observed.backend):
                return set_up(family, data, family.rank_at(rank, data), **terms).on_host()

        with computing_on(name_of(at_rank(ranks[-1]).problem.like)):
            fits = Ranks(ranks, at_rank, running.limits, seed, running.callback, starts)
            return Ladder(fits, terms.get("init", "auto"))

    with fitting_on(observed.backend), undiagnosed():
        whole = ladder(observed, 2 * seed, n_init * len(ranks))
        division = Division.of(observed, held_out, seed)
        trials = Trials(division, whole, ladder(division.training, 2 * seed + 1))
        working = computing_on(name_of(whole.fits.highest.problem.like))
        for message in whole.fits.highest.warnings + separate_groups(*observed.as_arrays(())):
            warn_caller(message)
        total = len(ranks) * (n_init + 1)
        with working, progress_bar(bool(verbose), total, "selecting the rank", "fit") as bar:
            trials.run(n_init, bool if bar is None else bar.update)
            best = trials.advice()
        models = {rank: candidate.model for rank, candidate in trials.candidates.items()}
        # The table marks the degenerate ones.
        for message in dict.fromkeys(w for each in models.values() for w in model_warnings(each)):
            warn_caller(message)
    return RankSelection(best, Table.of([c.row() for c in trials.candidates.values()]), models)
