"""The flags that prepare the data, as arguments of `prepare`."""

import re
from argparse import Namespace
from typing import Any

from aoadmm.analysis.preparation.prepare import prepare
from aoadmm.analysis.preparation.selection import beside, labels_or_indices
from aoadmm.cli._companions import absorbance_of, blank_of, from_sheet
from aoadmm.cli._terms import SideFiles, parse_modes
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.matching import among

_CORRECTIONS = ("blank", "absorbance", "raman", "dilution", "sample_sheet")
_FLAGS = ("keep", "drop", *_CORRECTIONS, "scatter", "center", "scale")
_NUMBER = r"-?\d+(?:\.\d*)?"
_RANGES = [re.compile(r"(.*?)\.\.(.*)"), re.compile(rf"({_NUMBER})?[-:]({_NUMBER})?")]


def parse_mode(text: str | None, data: Dataset, flag: str) -> int | None:
    if text is None:
        return None
    first, *more = parse_modes(text, data, flag)
    if more:
        raise ValueError(f"{flag} takes one mode, but got {text!r}")
    return first


def _choices(texts: list[str], data: Dataset, flag: str) -> dict[int, list[Any]]:
    """Read ``MODE=A,B,LOW:HIGH``. What is a label is never taken for a list or a range."""
    choices: dict[int, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        if not listed or (mode := parse_mode(name, data, flag)) is None:
            raise ValueError(f"{flag} {text}: write MODE=FIRST:LAST, or MODE=LABEL,LABEL")
        labels = labels_or_indices(data, mode)
        for piece in map(str.strip, listed.split(",") if among(labels, [listed])[1] else [listed]):
            ends = next(filter(None, (pattern.fullmatch(piece) for pattern in _RANGES)), None)
            if ends and among(labels, [piece])[1]:
                choices.setdefault(mode, []).append((ends[1] or None, ends[2] or None))
            else:
                choices.setdefault(mode, []).append(piece)
    return choices


def corrects(args: Namespace) -> bool:
    return any(getattr(args, name) for name in _CORRECTIONS)


def corrections(args: Namespace, data: Dataset, files: SideFiles) -> dict[str, Any]:
    """Return the arguments that belong to the measurement, which new samples may have too."""
    if args.path_length is not None and args.absorbance is None:
        raise ValueError("--path-length is that of the --absorbance, which is not given")
    return {
        "blank": blank_of(args, data, files),
        "absorbance": absorbance_of(args, files),
        "path_length": 1.0 if args.path_length is None else args.path_length,
        "raman": args.raman or False,
        "dilution": args.dilution,
    } | (from_sheet(args, data, files) if args.sample_sheet else {})


def needs_rows(args: Namespace, data: Dataset) -> bool:
    """Say whether the flags' steps take a row to be the same in every matrix."""
    if corrects(args) or args.scatter is not None:
        return True
    cuts = [
        (text.partition("=")[0], flag)
        for flag in ("keep", "drop")
        for text in getattr(args, flag) or ()
    ]
    modes = [parse_mode(text, data, f"--{flag}") for text, flag in [*cuts, (args.scale, "scale")]]
    return 1 in modes or parse_mode(args.center, data, "--center") in (0, 2)


def prepared(
    data: Dataset, args: Namespace, files: SideFiles, hiding: dict[str, Any]
) -> tuple[Dataset, dict[str, Any]]:
    """Return the data after the flags' steps, and the mask and weights that go with it."""
    steps = corrections(args, data, files)
    if all(getattr(args, name) is None for name in _FLAGS):
        return data, hiding
    steps |= {
        "keep": _choices(args.keep or [], data, "--keep"),
        "drop": _choices(args.drop or [], data, "--drop"),
        "scatter": args.scatter,
        "center": parse_mode(args.center, data, "--center"),
        "scale": parse_mode(args.scale, data, "--scale"),
    }
    hiding = dict(hiding)
    if data.layout == "dense" or args.center or args.scale:
        steps["mask"] = hiding.pop("mask")
    result = prepare(data, **steps)
    given = {name: extra for name, extra in hiding.items() if extra is not None}
    return result, {name: beside(x, result, result.steps, name) for name, x in given.items()}
