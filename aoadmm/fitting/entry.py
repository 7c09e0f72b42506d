"""The entry point for the fit of any kind of model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from aoadmm._support.caller import warn_caller
from aoadmm.backend import name_of
from aoadmm.fitting.checkpoint.file import Checkpoint
from aoadmm.fitting.family import Family
from aoadmm.fitting.gradients import connector, taken_off
from aoadmm.fitting.options import Options, fitting_on
from aoadmm.fitting.runner import Runner
from aoadmm.fitting.setup import Setup, set_up
from aoadmm.fitting.warnings import fitted_warnings
from aoadmm.inputs.observed import Observed
from aoadmm.results.diagnosis import model_warnings, undiagnosed
from aoadmm.solver.driver import Limits, drive
from aoadmm.solver.fit import Fit
from aoadmm.solver.options import TUNED

OF_THE_DATA = ("loss", "mask", "entry_weights", "unlisted")
OF_THE_PROBLEM = ("constraints", "init", "fixed_modes")


def _popped(options: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def split_options(
    family: Family, options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any], Options]:
    """Return the arguments for `Family.read`, those for `set_up`, and the rest, checked."""
    rest = {"n_iter_max": family.n_iter_max, "solver": TUNED, **options}
    of_data, of_problem = _popped(rest, OF_THE_DATA), _popped(rest, OF_THE_PROBLEM)
    return of_data, of_problem | {"solver": rest["solver"]}, Options.checked(**rest)


def fit_model(family: Family, data: Any, rank: Any, **options: Any) -> Any:
    """Fit any kind of model, with `aoadmm.factorize`'s options."""
    data, traced = taken_off(data, options.pop("differentiable", None))
    of_data, of_problem, running = split_options(family, options)
    observed = family.read(data, rank, **of_data)
    with fitting_on(observed.backend):
        setup = set_up(family, observed, rank, **of_problem)
        return connector(setup, traced)(run(setup, running))


def refit(family: Family, observed: Observed, rank: Any, **options: Any) -> Any:
    """Fit data that has been read, in silence, as the result is not the caller's own model."""
    _, of_problem, running = split_options(family, options)
    with fitting_on(observed.backend):
        setup = set_up(family, observed, rank, **of_problem).on_host()
    with fitting_on(name_of(setup.problem.like)), undiagnosed():
        return Runner(setup.fit(running.limits, running.seed), setup).best(running.n_init)


def run(
    setup: Setup, options: Options, make_fit: Callable[[Limits, int], Fit] | None = None
) -> Any:
    """Give the set-up's warnings, run the starts, and warn of what ails the best model.

    ``make_fit`` takes the limits and the seed, which is the checkpoint's if there is one.
    """
    for message in setup.warnings:
        warn_caller(message)
    limits, seed, file = options.limits, options.seed, None
    if options.checkpoint is not None:
        settings = {
            "init": setup.init,
            "n_init": options.n_init,
            "tol": limits.tol,
            "random_state": str(seed) if options.seeded else None,
        }
        file = Checkpoint(options.checkpoint, setup.identity, seed, limits.n_iter_max, **settings)
    fit = (make_fit or setup.fit)(limits, file.seed if file else seed)
    if file:  # a model's own driver keeps state that is not saved, so it could not resume
        fit = replace(fit, drive=drive)
    model = Runner(fit, setup, options.callback, options.verbose, file).best(options.n_init)
    for message in model_warnings(model) + fitted_warnings(setup, model):
        warn_caller(message)
    return model
