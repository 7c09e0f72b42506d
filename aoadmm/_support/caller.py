"""Warnings that point at the user's own line, from however deep in the package."""

import sys
import warnings


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(1), 2
    ours = ("aoadmm", "functools", "contextlib")  # some calls pass through those
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
