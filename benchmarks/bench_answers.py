"""How often the default call misses an answer that is known, and whether it says so.

A fit misses if its objective, computed from its factors, is more than 1% above that of a fit
started at the truth, or for real data above the least that is known, or if a constraint does not
hold. A miss is silent if the fit is called converged and gives no warning.
"""

import dataclasses
import itertools
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

import aoadmm
from benchmarks import known_answers, problems, real_tensors, sparse_problems
from benchmarks.harness import SEED_SETS, Options, Row, in_own_process, median, timed
from benchmarks.known_answers import CONSTRAINTS, HARD, LAYOUTS, LOSSES, PENALTIES, RANKS, Problem
from benchmarks.random_problems import KINDS, random_problem

MISS = 0.01
LEAST_FLIGHTS_LOSS = 375_234  # the least that is known, at rank 10


@dataclass
class Trial:
    case: str
    seed: int
    seconds: float
    fault: str
    """What is wrong with the answer; empty if it is right."""
    said: str
    """What the call said of it."""
    silent: bool
    excess: float | None = None
    """The share by which the objective is above the known one."""


Trials = Iterator[tuple[str, Callable[[], Trial]]]


def generator(case: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(case.encode()), seed])


def _watched(call: Callable[[], Any]) -> tuple[float, Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, result = timed(call)
    return seconds, result, [str(w.message) for w in caught if w.category is UserWarning]


def judge(
    case: str,
    seed: int,
    fit: Callable[[], Any],
    objective: Callable[[Any], float],
    known: float,
    broken: Callable[[Any], list[str]],
    factors_of: Callable[[Any], Any] = problems.weighted,
) -> Trial:
    try:
        seconds, model, warned = _watched(fit)
    except (ValueError, ArithmeticError) as error:
        return Trial(case, seed, 0.0, "no model", f"{type(error).__name__}: {error}", False)
    factors, report = factors_of(model), model.report
    excess = (objective(factors) - known) / abs(known)
    faults = [f"{excess:+.1%}"] * (not excess <= MISS) + [f"breaks {c}" for c in broken(factors)]
    status = f"{report.status.name}, " if hasattr(report, "status") else ""
    said = f"{status}{report.n_iter} sweeps, {report.reason}"
    said += "".join(f"; warns: {text[:60]}" for text in warned)
    silent = bool(faults and report.converged and not warned)
    return Trial(case, seed, seconds, ", ".join(faults), said, silent, excess)


_KNOWN: dict[tuple[str, int], float] = {}


def known_objective(case: str, seed: int, problem: Any, from_truth: Callable[[], Any]) -> float:
    """It is found once, so that an ablation cannot change it."""
    if (case, seed) not in _KNOWN:
        with warnings.catch_warnings(action="ignore"):
            # The truth itself is a bound, should that fit go astray.
            candidates = problem.truth, from_truth()
        _KNOWN[case, seed] = min(problem.objective(f) for f in candidates if not problem.broken(f))
    return _KNOWN[case, seed]


def fit_trial(case: str, seed: int, make: Callable[[np.random.Generator], Problem]) -> Trial:
    problem = make(generator(case, seed))
    rank, options, start = problem.truth[0].shape[1], problem.options, (None, problem.truth)
    fit = partial(aoadmm.factorize, problem.values, rank, init=start, random_state=0, **options)
    known = known_objective(case, seed, problem, lambda: problems.weighted(fit()))
    data, options = problem.layout(problem.values), options | problem.layout_options
    fit = partial(aoadmm.factorize, data, rank, random_state=seed, **options)
    return judge(case, seed, fit, problem.objective, known, problem.broken)


def hard(seed: int, quick: bool) -> Trials:
    for (name, settings), positive in itertools.product(HARD.items(), (False, True)):
        case = f"{name}, {'non-negative' if positive else 'signed'}"
        make = partial(known_answers.hard, positive=positive, **settings)
        yield case, partial(fit_trial, case, seed, make)


def terms(seed: int, quick: bool) -> Trials:
    """Each seed tries each constraint with each loss, and six in a row try every layout too."""
    pairs = itertools.product(enumerate(CONSTRAINTS | PENALTIES), enumerate(LOSSES))
    for (row, constraint), (column, loss) in pairs:
        if not quick or column == row % len(LOSSES):
            layout = LAYOUTS[(row + column + seed) % len(LAYOUTS)]
            make = partial(known_answers.suited, constraint=constraint, loss=loss, layout=layout)
            case = f"{constraint}, {loss} loss, {layout}"
            yield case, partial(fit_trial, case, seed, make)


def collinear(seed: int, quick: bool) -> Trials:
    for positive in (False, True):
        case = f"cosine 0.99, {'non-negative' if positive else 'signed'}"
        make = partial(known_answers.hard, positive=positive, cosine=0.99, noise=0.001)
        yield case, partial(fit_trial, case, seed, make)


def random_trial(kind: str, seed: int) -> Trial:
    problem = random_problem(generator(kind, seed), kind)
    blocks, start = problem.kind.blocks, problem.kind.start(problem.truth)
    from_truth = partial(problem.fit, init=start, random_state=0)
    known = known_objective(kind, seed, problem, lambda: blocks(from_truth()))
    fit = partial(problem.fit, random_state=seed)
    trial = judge(kind, seed, fit, problem.objective, known, problem.broken, blocks)
    return dataclasses.replace(trial, said=f"{problem.words}: {trial.said}")


def random(seed: int, quick: bool) -> Trials:
    for kind in KINDS:
        yield kind, partial(random_trial, kind, seed)


def real_trial(case: str, seed: int, problem: Callable[[], Problem], rank: int) -> Trial:
    own, known = problem(), real_tensors.least_objectives()[case]
    fit = partial(aoadmm.factorize, own.values, rank, random_state=seed, **own.options)
    return judge(case, seed, fit, own.objective, known, own.broken)


def real(seed: int, quick: bool) -> Trials:
    """Each set of seeds has its own half of the data sets."""
    half = "report" if seed < SEED_SETS["tuning"] else "tuning"
    for case, name, subsampled, rank in real_tensors.cases(half):
        if not quick or (subsampled and rank == real_tensors.RANKS[0]):
            problem = partial(real_tensors.problem, half, name, subsampled)
            yield case, partial(real_trial, case, seed, problem, rank)


def _papers_recipe(side: int, rank: int, seed: int, _: np.random.Generator) -> Problem:
    truth, tensor = problems.planted_with_factors((side,) * 3, rank, seed)
    return Problem(tensor, truth, {mode: [known_answers.NON_NEGATIVE] for mode in range(3)})


def large(seed: int, quick: bool) -> Trials:
    for title, side, rank in [("", 40, 15)] if quick else [("", 150, 100), ("Table 2: ", 500, 100)]:
        case = f"{title}planted {side}³, rank {rank}"
        yield case, partial(fit_trial, case, seed, partial(_papers_recipe, side, rank, seed))


_flights = cache(sparse_problems.flights)


def flights(seed: int, quick: bool) -> Trials:
    case = "flights, KL, rank 10"

    def trial() -> Trial:
        fit = partial(aoadmm.factorize, _flights(), 10, loss="kl", random_state=seed)
        loss = partial(sparse_problems.kl_loss, _flights())
        return judge(case, seed, fit, loss, LEAST_FLIGHTS_LOSS, _negative)

    yield case, trial


def _negative(factors: Sequence[np.ndarray]) -> list[str]:
    return [f"NonNegative on mode {m}" for m, factor in enumerate(factors) if factor.min() < 0]


def rank_trial(case: str, seed: int, planted: int) -> Trial:
    """Advice misses unless it is the planted rank, with a model that is not degenerate."""
    problem = RANKS[case](generator(case, seed), rank=planted)
    select = partial(aoadmm.select_rank, problem.values, range(1, planted + 3), **problem.options)
    seconds, found, warned = _watched(partial(select, random_state=seed, verbose=False))
    faults = [f"advises {int(found.best)} for {planted}"] * (found.best != planted)
    faults += ["degenerate"] * bool(found.table["degenerate"][found.best - 1])
    return Trial(case, seed, seconds, ", ".join(faults), found.reason, bool(faults and not warned))


def rank(seed: int, quick: bool) -> Trials:
    for number, case in enumerate(RANKS):
        yield case, partial(rank_trial, case, seed, 2 if quick else 2 + (number + seed) % 4)


# Each part, and its number of seeds.
PARTS = {
    "hard": (hard, 10),
    "terms": (terms, len(LAYOUTS)),
    "collinear": (collinear, 8),
    "random": (random, 100),
    "real": (real, 5),
    "large": (large, 6),
    "flights": (flights, 9),
    "rank": (rank, 8),
}


def _by_case(part: str, options: Options) -> Iterator[list[Trial]]:
    listing, count = PARTS[part]
    cases = defaultdict(list)
    for seed in options.some_seeds(count):
        for case, trial in listing(seed, options.quick):
            if options.wants(case):
                cases[case].append(trial)
    for trials in cases.values():
        yield [trial() for trial in trials]


def all_trials(part: str, settings: dict[str, Any]) -> list[list[dict[str, Any]]]:
    return [list(map(dataclasses.asdict, found)) for found in _by_case(part, Options(**settings))]


def _missed(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.fault]


def _figures(trials: Sequence[Trial]) -> str:
    seconds, silent = [trial.seconds for trial in trials], sum(trial.silent for trial in trials)
    text = f"{len(_missed(trials)) / len(trials):.1%} of {len(trials)}, {silent} silent; "
    if excess := [trial.excess for trial in trials if trial.excess is not None]:
        text += f"median excess {median(excess):+.2%}; "
    return text + f"median {median(seconds):.3g} s, {sum(seconds):.3g} s in all"


def _row(case: str, ours: list[Trial], theirs: list[Trial], more: str, options: Options) -> Row:
    row = Row(case, len(_missed(ours)), unit="missed", note=_figures(ours) + more)
    if theirs:
        row.peer, row.theirs = options.against, len(_missed(theirs))
        row.note += f"; {options.against}: {_figures(theirs)}"
    return row


def _part(part: str, options: Options) -> Iterator[Row]:
    others: dict[str, list[Trial]] = {}
    if options.tree is not None:
        settings = dataclasses.asdict(options) | {"tree": None}
        for found in in_own_process(all_trials, part, settings, tree=options.tree):
            others[found[0]["case"]] = [Trial(**fields) for fields in found]
    every: list[Trial] = []
    for trials in _by_case(part, options):
        case, every = trials[0].case, every + trials
        each = "".join(
            f"; seed {t.seed}: {t.fault} in {t.seconds:.2g} s ({t.said})" for t in _missed(trials)
        )
        yield _row(f"{part}: {case}", trials, others.get(case, []), each, options)
    if every:
        words = Counter(word for trial in _missed(every) for word in trial.case.split(", "))
        most = ", ".join(f"{word} {count}" for word, count in words.most_common(10))
        theirs = list(itertools.chain(*others.values()))
        yield _row(f"**{part}**", every, theirs, f"; most often: {most}" * bool(most), options)


def run(options: Options) -> Iterator[Row]:
    for part in options.parts or PARTS:
        yield from _part(part, options)
