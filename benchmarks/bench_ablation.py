"""What each mechanism and each tuned constant is worth, in misses and in time.

A sample of the suite ``answers`` is run as it is, with each mechanism switched off, and with each
constant halved and doubled. A change is tried only on problems that reach it.
Use ``--seeds tuning`` to choose a value, and ``--only`` to name what to vary.
"""

import contextlib
import functools
import importlib
import itertools
import sys
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np

from aoadmm.models.cp import moves
from aoadmm.models.cp import space as cp
from aoadmm.models.cp.coupled.space import CoupledSpace
from aoadmm.models.parafac2.space import Parafac2Space
from aoadmm.models.tucker.space import TuckerSpace
from aoadmm.search.race import Search
from aoadmm.solver import loop
from benchmarks import bench_answers, bench_coupled
from benchmarks.bench_answers import Trial
from benchmarks.harness import Options, Row

FOLDERS = ("search", "models.cp", "models.tucker", "models.parafac2", "solver")
# The parts of the sample, and how many seeds each has for one of the run's.
SAMPLE = {"hard": 1, "collinear": 2, "random": 15, "real": 1, "terms": 1}
MOST_FOR_A_MECHANISM, MOST_FOR_A_CONSTANT = 60, 16
# A constant is tried on problems that are this quick or, if none reads it, on a few others.
QUICK_SECONDS, FEWEST = 0.4, 3

Runner = Callable[[], Trial]


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _no_more(*_: Any) -> list[Any]:
    return []


# The class or module, the name in it, and what stands in for that.
MECHANISMS: dict[str, tuple[Any, str, Any]] = {
    "algebra": (cp.CPSpace, "_by_algebra", _nothing),
    "compression": (cp, "_compressed", _nothing),
    "the race": (Search, "_field", lambda self, n, _, known: (known or [self._drawn(n, 1)])[0]),
    "relaxing and conforming": (Search, "_relaxed", _no_more),
    "shrinking in gaps": (cp.CPSpace, "shrunk", _no_more),
    "revival": (cp.CPSpace, "_revive", lambda _, loop, state, runs: (state, np.zeros(1, bool))),
    "replacing components": (cp, "replace_components", _no_more),
    "growing anew": (moves, "_regrown", lambda _, search, blocks, empty: blocks),
    "redrawing components": (cp, "redraw", _no_more),
    "reassigning columns": (cp, "reassign", _no_more),
    "subspace acceleration": (cp, "acceleration_for", _nothing),
    "the multiplicative opening": (cp.CPSpace, "opening", None),
    "assigning components to blocks": (CoupledSpace, "entrants", _no_more),
    "Tucker's completion": (TuckerSpace, "_completion", None),
    "Tucker's bases under strong penalties": (TuckerSpace, "_least_penalised", _no_more),
    "PARAFAC2's signs": (Parafac2Space, "moves", _no_more),
}


def constants() -> dict[str, tuple[ModuleType, str]]:
    modules = {folder: importlib.import_module(f"aoadmm.{folder}.tuning") for folder in FOLDERS}
    return {
        f"{folder}.{name}": (module, name)
        for folder, module in modules.items()
        for name in vars(module)
        if name.isupper()
    }


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(scaled(each, factor) for each in value)
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def _holders(module: ModuleType, name: str) -> list[ModuleType]:
    """Return the module of a constant, and those that have imported it by name."""
    ours = (each for key, each in sys.modules.items() if key.startswith("aoadmm."))
    others = (each for each in ours if not each.__name__.endswith(".tuning"))
    return [module, *(x for x in others if vars(x).get(name) is vars(module)[name])]


@contextlib.contextmanager
def _changed(owners: Sequence[Any], name: str, value: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for owner in owners:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def _noted(own: Any, note: Callable[[], None]) -> Any:
    """Return a function or a property that calls ``note`` whenever it has something to offer."""

    def seen(result: Any) -> Any:
        if isinstance(result, Iterator):
            return (note() or each for each in result)
        flags = result[-1] if isinstance(result, tuple) else None
        if flags.any() if isinstance(flags, np.ndarray) else result:
            note()
        return result

    if callable(own):
        return lambda *args, **options: seen(own(*args, **options))
    values = weakref.WeakKeyDictionary()
    compute = getattr(own, "fget", None) or own.compute
    return property(lambda x: values[x] if x in values else values.setdefault(x, seen(compute(x))))


@contextlib.contextmanager
def _noting_reads(read: set[Any]) -> Iterator[None]:
    """Note each constant that is read, and each mechanism that acts."""

    class Noting(ModuleType):
        def __getattribute__(self, name: str) -> Any:
            read.add((self, name))
            return super().__getattribute__(name)

    with contextlib.ExitStack() as stack:
        for module in {module for module, _ in constants().values()}:
            module.__class__ = Noting
            stack.callback(setattr, module, "__class__", ModuleType)
        for name, (owner, attribute, _) in MECHANISMS.items():
            noted = _noted(vars(owner)[attribute], functools.partial(read.add, name))
            stack.enter_context(mock.patch.object(owner, attribute, noted))
        yield


def sample(options: Options) -> list[Runner]:
    """Return the trials in a fixed, shuffled order, so that any first few are a fair sample."""
    found, first = [], options.some_seeds(1)
    for part, count in SAMPLE.items():
        if not options.parts or part in options.parts:
            listing = bench_answers.PARTS[part][0]
            for seed in range(first[0], first[0] + (1 if options.quick else count * len(first))):
                cases = listing(seed, options.quick or part == "terms")
                found += [run for case, run in cases if "whole" not in case]
    if not (options.parts or options.quick):
        for seed, (name, case) in itertools.product(first, bench_coupled.CASES.items()):
            found.append(functools.partial(bench_coupled.trial, name, case, True, seed))
    order = np.random.default_rng(0).permutation(len(found))
    return [found[place] for place in order[: 3 if options.quick else None]]


def _counted(trial: Runner) -> tuple[Trial, int]:
    """Also return the sweeps of all stages and batches, which other work cannot disturb."""
    calls, own = itertools.count(), loop.step
    with mock.patch.object(loop, "step", lambda *args: (next(calls), own(*args))[1]):
        return trial(), next(calls)


def _row(case: str, pairs: Sequence[tuple[tuple[Trial, int], tuple[Trial, int]]]) -> Row:
    """Each pair is a trial with the change, and without it."""
    misses = [sum(bool(trial.fault) for trial, _ in side) for side in zip(*pairs, strict=True)]
    costs = np.array([[(trial.seconds, sweeps) for trial, sweeps in pair] for pair in pairs]).sum(0)
    moved = np.array([(a.excess or 0) - (b.excess or 0) for (a, _), (b, _) in pairs])
    time, sweeps = costs[0] / costs[1]
    note = (
        f"{len(pairs)} problems, {np.count_nonzero(moved)} changed; {time:.2f} times the time, "
        f"{sweeps:.2f} times the sweeps; {(moved > 1e-3).sum()} end over 0.1% higher, "
        f"and {(moved < -1e-3).sum()} lower"
    )
    return Row(case, misses[0], "unchanged", misses[1], "missed", note)


def run(options: Options) -> Iterator[Row]:
    trials, readers, unchanged = sample(options), defaultdict(list), functools.cache(_counted)
    slow: dict[Runner, bool] = {}
    for trial in trials:
        with _noting_reads(read := set()):
            slow[trial] = trial().seconds > QUICK_SECONDS
        for used in read:
            readers[used].append(trial)

    def compared(case: str, some: Sequence[Runner], *change: Any) -> Row:
        changed = _changed(*change)(_counted)
        return _row(case, [(changed(trial), unchanged(trial)) for trial in some])

    for name, (owner, attribute, value) in MECHANISMS.items():
        if options.wants(case := f"without {name}") and readers[name]:
            yield compared(case, readers[name][:MOST_FOR_A_MECHANISM], [owner], attribute, value)
    for (key, (module, name)), factor in itertools.product(constants().items(), (0.5, 2)):
        if options.wants(case := f"{key} × {factor}"):
            holders = _holders(module, name)
            some = trials if len(holders) > 1 else readers[module, name]
            some = [x for x in some if not slow[x]][:MOST_FOR_A_CONSTANT] or some[:FEWEST]
            if some:
                yield compared(case, some, holders, name, scaled(getattr(module, name), factor))
            elif factor == 2:
                yield Row(key, 0, unit="missed", note="no problem of the sample reads it")
