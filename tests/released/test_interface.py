"""Programs that were written for the release still run."""

import json
import pkgutil

import numpy as np
import pytest

import aoadmm
from aoadmm import losses, prox
from aoadmm.cli import main
from tests.released import cases, kinds
from tests.released.records import FIRST, RELEASES, SECOND, flags, interface, parameters

INTERFACES = {release: interface(release) for release in RELEASES}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(old, new):
    """Say how a call that suited the parameters ``old`` could fail, or change, under ``new``."""
    now, faults = {entry["name"]: entry for entry in new}, []
    order = [entry["name"] for entry in new if entry["kind"] in POSITIONAL]
    for position, entry in enumerate(old):
        name, kind = entry["name"], entry["kind"]
        if kind.startswith("VAR_"):
            faults += [f"*{name} is gone"] * all(other["kind"] != kind for other in new)
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind in POSITIONAL and order[position : position + 1] != [name]:
            faults.append(f"{name} has moved")
        elif now[name]["kind"] not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is no keyword")
        elif "default" in entry and now[name].get("default", ...) != entry["default"]:
            faults.append(f"{name} has another default")
    for name in now.keys() - {entry["name"] for entry in old}:
        optional = "default" in now[name] or now[name]["kind"].startswith("VAR_")
        faults += [f"{name} is new and required"] * (not optional)
    return faults


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, []),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: None, ["a is no keyword"]),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: None, ["d is new and required"]),
    ],
)
def test_the_comparison_of_signatures_sees_each_break(function, faults):
    assert broken_calls(parameters(lambda a, b=1, *, c=2: None), parameters(function)) == faults


def each(part):
    return [(release, name) for release in RELEASES for name in INTERFACES[release][part]]


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_a_name_takes_the_same_calls(release, name):
    value, old = pkgutil.resolve_name(name), INTERFACES[release]["names"][name]
    module, _, short = name.rpartition(".")
    assert short in pkgutil.resolve_name(module).__all__
    if "parameters" in old:
        assert broken_calls(old["parameters"], parameters(value)) == []
    for method, listed in old.get("methods", {}).items():
        assert broken_calls(listed, parameters(getattr(value, method))) == [], method
    for base in old.get("bases", []):
        assert base in [cls.__name__ for cls in value.__mro__]
    for member, content in old.get("members", {}).items():
        assert value[member].value == content


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("release", "calls"), [(FIRST, cases), (SECOND, kinds)], ids=RELEASES)
def test_new_objects_have_the_same_attributes(release, calls, tmp_path):
    objects = calls.pickled_objects(tmp_path)
    gone = [
        f"{name}.{attribute}"
        for name, listed in INTERFACES[release]["attributes"].items()
        for attribute in listed
        if not hasattr(objects[name], attribute)
    ]
    assert gone == []


@pytest.mark.parametrize("name", ["io", "estimators", "plot", "decomposition", "prox", "losses"])
def test_a_module_is_an_attribute_of_the_package(name):
    assert getattr(aoadmm, name).__name__ == f"aoadmm.{name}"


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(("part", "module"), [("constraints", prox), ("losses", losses)])
def test_a_term_without_arguments_goes_by_its_name(part, module, release):
    for name, class_name in INTERFACES[release][part].items():
        listed = INTERFACES[release]["names"][f"{module.__name__}.{class_name}"]["parameters"]
        if all("default" in entry for entry in listed):
            option = {"loss": name} if module is losses else {"constraints": name}
            model = cases.fit(cases.DATA / 10, n_iter_max=0, **option)()
            term = model.loss if module is losses else model.constraints[0][0]
            assert type(term) is getattr(module, class_name)


def test_a_model_can_be_built_by_hand(tmp_path):
    report = aoadmm.Report([2.0, 1.0], [0.2, 0.1], [0.5, 1.0], 2, True, "by hand", 3, 2)
    terms = [[prox.NonNegative()]] * 3
    model = aoadmm.Factorization(cases.START, report, constraints=terms, loss=losses.KL())
    model.save(tmp_path / "model.npz")
    report = aoadmm.load(tmp_path / "model.npz").report
    assert (report.converged, report.reason, report.n_starts) == (True, "by hand", 3)
    np.testing.assert_allclose(model.transform(model.to_tensor()), cases.START[0], rtol=1e-3)


def test_a_callback_sees_each_sweep_and_can_stop_the_fit():
    seen = []
    model = cases.fit(tol=0)(callback=lambda m: seen.append(m.report.n_iter) or len(seen) == 4)
    assert seen == [1, 2, 3, 4]
    assert (model.report.n_iter, model.report.converged) == (4, False)


def test_the_report_has_an_entry_for_each_sweep():
    call = cases.fit(tol=0, n_iter_max=13)
    report = (model := call()).report
    for values in (report.objective, report.errors, report.times):
        assert isinstance(values, list) and len(values) == report.n_iter == 13
    assert report.objective[-1] == pytest.approx(call.objective(model))
    assert len(call(n_iter_max=0).report.errors) == 1


def test_the_reason_of_an_infeasible_fit_begins_with_that_word():
    apart = {0: [prox.Simplex(), prox.L2Ball(0.5), prox.Cardinality(2)]}
    report = cases.fit(constraints=apart, n_iter_max=10)().report
    assert report.reason.startswith("infeasible") and not report.converged


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_each_flag_is_there_with_its_choices(release, command):
    now = flags()[command]
    for flag, choices in INTERFACES[release]["flags"][command].items():
        assert set(choices) <= set(now[flag]) and bool(choices) == bool(now[flag]), flag


@pytest.mark.parametrize("command", INTERFACES[FIRST]["flags"])
def test_each_flag_is_accepted(command, tmp_path, monkeypatch, capsys):
    """A wrong flag exits with status 2, and so 1 means that the command went on to its input."""
    monkeypatch.chdir(tmp_path)
    start = [command, "absent.npy", *["--rank", "1"] * (command == "fit")]
    with pytest.raises(SystemExit):
        main([*start, "--no-such-flag"])
    for flag, choices in INTERFACES[FIRST]["flags"][command].items():
        for words in [[flag, choice] for choice in choices] or [[flag]]:
            assert main([*start, *words]) == 1, capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "keys", "files"),
    [
        ("fit --rank 2", {"interrupted"}, set()),
        ("rank --ranks 1-2", {"best", "recommendation", "table"}, {"ranks.csv"}),
    ],
)
def test_a_command_gives_the_same_keys_and_files(words, keys, files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", cases.DATA)
    more = "--modes a,b,c --non-negative --constraint b,2=l2_ball:radius=2 --loss huber:0.5"
    command, *flags = f"{words} {more} --n-init 2 --max-iter 20 --out results --json".split()
    assert main([command, "data.npy", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    keys |= {"shape", "mode_names", "layout", "missing", "rank", "relative_error", "objective"}
    keys |= {"backend", "dtype", "n_iter", "converged", "reason", "seconds", "n_starts", "n_best"}
    assert keys | {"notes", "warnings", "out"} <= set(found)
    files |= {"model.npz", "report.html", "mode0_a.csv", "mode1_b.csv", "mode2_c.csv"}
    assert files <= {path.name for path in (tmp_path / "results").iterdir()}
    model = aoadmm.load("results/model.npz")
    assert (model.loss, found["n_starts"]) == (losses.Huber(0.5), 2)
    assert prox.L2Ball(2) in model.constraints[1]
