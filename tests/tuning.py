"""Changing a tuned constant for one test, wherever it lives."""

import importlib

FOLDERS = ("solver", "search", "models.cp", "models.parafac2", "models.tucker")
MODULES = [importlib.import_module(f"aoadmm.{folder}.tuning") for folder in FOLDERS]


def tune(monkeypatch, name, value):
    owners = [module for module in MODULES if hasattr(module, name)]
    assert owners, f"no constant is named {name}"
    for module in owners:
        monkeypatch.setattr(module, name, value)
