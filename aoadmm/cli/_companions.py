"""Files that go with the scans: a sample sheet, and a blank or an absorbance for each scan."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm.analysis.preparation.samples import paired
from aoadmm.cli._terms import SideFiles
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import Labelled, labels_of
from aoadmm.io._formats import format_of_name, plain_name
from aoadmm.io._labels import label_texts, natural_key, tidy
from aoadmm.io._sheet import read_sheet


def ending_in(suffix: str | None, args: Namespace) -> dict[str, Path]:
    """Return the files beside the inputs whose names end in ``suffix``, by the rest of them."""
    if not suffix or Path(suffix).exists() or not format_of_name(f"x{suffix}"):
        return {}
    suffix, found = suffix.lstrip("*").casefold(), dict[str, Path]()
    folders = {path if path.is_dir() else path.parent for path in map(Path, args.input)}
    paths = (path for folder in folders if folder.is_dir() for path in folder.iterdir())
    for path in sorted(paths, key=lambda path: natural_key(path.name)):
        stem = tidy(path.name[: -len(suffix)]).rstrip(" _-.")
        if stem and path.name.casefold().endswith(suffix) and not stem.startswith((".", "~$")):
            if stem in found:
                raise ValueError(f"{found[stem]} and {path} would go with the same sample")
            found[stem] = path
    return found


def set_aside(args: Namespace) -> frozenset[Path]:
    """Return the files that are no samples, though they may lie among them."""
    ending = [*ending_in(args.blank, args).values(), *ending_in(args.absorbance, args).values()]
    named = map(Path, filter(None, [args.absorbance, args.sample_sheet]))
    return frozenset(path.resolve() for path in (*ending, *named))


def absorbance_of(args: Namespace, files: SideFiles) -> Any:
    if not (paths := ending_in(args.absorbance, args)):
        return args.absorbance and files.read(args.absorbance)
    table = files.read(list(paths.values()))
    order, names = len(table.shape), table.mode_names or ()
    mode = names.index("sample") if "sample" in names else None
    if mode is None or table.shape[mode] != len(paths):
        return table
    labels = tuple(
        np.array(list(paths)) if m == mode else labels_of(table, m) for m in range(order)
    )
    return replace(table, labels=labels)


def _sample_texts(data: Dataset) -> np.ndarray:
    labels = labels_of(data, 0) if len(data.shape) > 2 else None
    return np.array([] if labels is None else label_texts(labels), str)


def _one_blank(text: str, folder: Path, data: Dataset, args: Namespace, files: SideFiles) -> Any:
    """A blank among the input's own files must also leave the samples, so it goes by its label."""
    path = folder / text
    if not (path.exists() or format_of_name(text)):
        names = [name.strip() for name in text.split(",")]
        return [text] if text in _sample_texts(data) else names
    inputs = {Path(name).resolve() for name in args.input}
    own = [name for name in (plain_name(path.name), path.name) if name in _sample_texts(data)]
    if own and (inputs & {path.resolve(), path.resolve().parent} or not path.exists()):
        return own[:1]
    return files.read(str(path))


def blank_of(args: Namespace, data: Dataset, files: SideFiles) -> Any:
    if args.blank is None:
        return None
    paths = ending_in(args.blank, args)
    if not paths or Path(args.blank).stem in _sample_texts(data):
        return _one_blank(args.blank, Path(), data, args, files)
    return {stem: files.read(str(path)) for stem, path in paths.items()}


def from_sheet(args: Namespace, data: Dataset, files: SideFiles) -> dict[str, Any]:
    """Return the arguments of `prepare` that the sample sheet gives."""
    path, texts = Path(args.sample_sheet), _sample_texts(data)
    columns, notes = read_sheet(path)
    files.notes |= {f"{path}: {note}": warns for note, warns in notes.items()}
    if twice := [name for name in columns if name != "sample" and getattr(args, name)]:
        raise ValueError(f"--{twice[0]} is given, and {path} has such a column; give only one")

    def labels(names: list[str]) -> list[str]:
        """A sheet may name a sample by its file, or without the ending that all files have."""
        plain = [x if x in texts or not format_of_name(x) else plain_name(x) for x in names]
        return paired(texts, np.array(plain, str)).tolist() if len(texts) else plain

    samples, steps = labels(columns.pop("sample")), dict[str, Any]()
    for name, cells in columns.items():
        steps[name] = {key: cell for key, cell in zip(samples, cells, strict=True) if cell}
    if "blank" in steps:
        steps["groups"], steps["blank"] = steps["blank"], {}
        for text in dict.fromkeys(steps["groups"].values()):
            (label,) = labels([text])
            among = label in texts and not format_of_name(text)
            blank = [label] if among else _one_blank(text, path.parent, data, args, files)
            steps["blank"][text] = blank
        if "raman" in steps:  # beside groups, a dict's keys would be groups
            steps["raman"] = Labelled(
                np.array(list(steps["raman"].values())), labels=(np.array(list(steps["raman"])),)
            )
    return steps
