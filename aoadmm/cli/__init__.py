"""The ``aoadmm`` command."""

from aoadmm.cli._main import main

__all__ = ["main"]
