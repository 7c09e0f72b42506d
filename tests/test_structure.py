"""The package's layers, read from its source. Imports inside functions count too."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "aoadmm"
# A folder may import itself, and those that come before it.
LAYERS = [
    *("_support", "backend", "prox", "losses", "tensors", "solver", "search", "inputs", "results"),
    *("fitting", "analysis", "models", "decomposition", "estimators", "io", "plot", "cli"),
]
TOP_FILES = {"__init__.py", "__main__.py", "py.typed"}
BACKEND_ONLY = {"torch", "jax", "jaxlib", "numba"}
# Functions that import the module which their first argument names.
IMPORTERS = {"import_module", "__import__", "require"}


def imported(tree, package, modules):
    """Yield the name of each module that a syntax tree, which lies in ``package``, imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else ()
            source = ".".join([*above, *filter(None, [node.module])])
            names = (f"{source}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else source for name in names)
        elif isinstance(node, ast.Call) and node.args:
            function = getattr(node.func, "attr", getattr(node.func, "id", None))
            argument = getattr(node.args[0], "value", None)
            if function in IMPORTERS and isinstance(argument, str):
                yield argument


def imports_in(folder):
    """Return what each module imports, by its name."""
    paths = {}
    for path in folder.rglob("*.py"):
        parts = path.relative_to(folder.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path, parts[:-1]
    return {
        name: set(imported(ast.parse(path.read_text("utf-8")), package, paths))
        for name, (path, package) in paths.items()
    }


def layer(module):
    """The package's own ``__init__`` and ``__main__`` come after every folder."""
    folder = [*module.split("."), ""][1]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def pairs(imports):
    return [(module, target) for module in sorted(imports) for target in sorted(imports[module])]


def wrong_way(imports):
    return [
        (a, b) for a, b in pairs(imports) if b.split(".")[0] == "aoadmm" and layer(b) > layer(a)
    ]


def outside_the_backend(imports):
    named = [(a, b) for a, b in pairs(imports) if b.split(".")[0] in BACKEND_ONLY]
    return [(a, b) for a, b in named if layer(a) != LAYERS.index("backend")]


def cycle(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.fixture(scope="module")
def imports():
    return imports_in(PACKAGE)


def test_the_top_holds_only_the_layers():
    files = [path for path in PACKAGE.iterdir() if path.is_file() and path.name[0] != "."]
    assert {path.name for path in files} == TOP_FILES
    folders = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert folders == set(LAYERS)


def test_imports_point_one_way(imports):
    assert wrong_way(imports) == []


def test_no_modules_import_each_other_in_a_circle(imports):
    assert cycle(imports) == []


def test_only_the_backend_imports_torch_jax_and_numba(imports):
    assert outside_the_backend(imports) == []


def test_each_way_to_import_is_seen(tmp_path):
    sources = {
        "__init__.py": "from aoadmm import prox",
        "backend/a.py": "import torch\ndef f():\n    from ..prox import b",
        "prox/__init__.py": "from .b import name",
        "prox/b.py": "import aoadmm.backend.a\nimportlib.import_module('jax.numpy')",
        "prox/c.py": "from aoadmm import factorize\nfrom numba import njit",
    }
    for name, source in sources.items():
        (tmp_path / "aoadmm" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "aoadmm" / name).write_text(source)
    found = imports_in(tmp_path / "aoadmm")
    assert found["aoadmm.prox"] == {"aoadmm.prox.b"}
    assert wrong_way(found) == [("aoadmm.backend.a", "aoadmm.prox.b"), ("aoadmm.prox.c", "aoadmm")]
    assert set(cycle(found)) == {"aoadmm.backend.a", "aoadmm.prox.b"}
    assert outside_the_backend(found) == [
        ("aoadmm.prox.b", "jax.numpy"),
        ("aoadmm.prox.c", "numba"),
    ]


GENERAL = ("solver", "search", "inputs", "results", "fitting", "analysis")
MODEL_WORDS = re.compile(r"tucker|parafac|coupled|(?<![a-z])cp(?![a-z])", re.IGNORECASE)


def names_in(tree):
    """Yield what the code names or compares with. Docstrings and messages are for people."""
    for node in ast.walk(tree):
        yield from (getattr(node, key, None) for key in ("id", "attr", "name", "arg"))
        if isinstance(node, ast.Compare):
            yield from (getattr(each, "value", None) for each in ast.walk(node))


def models_named(source):
    names = (name for name in names_in(ast.parse(source)) if isinstance(name, str))
    return sorted({name for name in names if MODEL_WORDS.search(name)})


def test_the_general_folders_name_no_model():
    paths = [path for folder in GENERAL for path in (PACKAGE / folder).rglob("*.py")]
    named = {path.name: models_named(path.read_text("utf-8")) for path in paths}
    assert {name: found for name, found in named.items() if found} == {}
    assert models_named("if kind == 'tucker': x.cp_form(Parafac2)") == [
        "Parafac2",
        "cp_form",
        "tucker",
    ]


def test_no_state_is_changed_through_vars():
    changes = re.compile(r"vars\([\w.]+\)(\[.*\] = |\.(update|pop|setdefault)| \|=)")
    assert [p.name for p in PACKAGE.rglob("*.py") if changes.search(p.read_text("utf-8"))] == []
    assert changes.search("vars(self)['form'] = other") and changes.search("vars(a).update(b)")
