"""All that the command line does differently for each kind of model."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from aoadmm._support.words import listing
from aoadmm.cli._console import in_flags
from aoadmm.cli._source import Source
from aoadmm.cli._terms import parse_modes
from aoadmm.fitting.entry import fit_model
from aoadmm.fitting.family import FAMILIES, Family
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.factors import matched_start
from aoadmm.inputs.fluorescence.wavelengths import sample_mode
from aoadmm.inputs.labels import Labelled, former_names
from aoadmm.io._slices import Slices
from aoadmm.models.cp.coupled.blocks import Block
from aoadmm.models.cp.coupled.factorize import factorize_coupled
from aoadmm.models.cp.coupled.joining import join
from aoadmm.models.parafac2.listing import slice_list
from aoadmm.models.parafac2.observed import fitted_slices
from aoadmm.models.tucker.arguments import CORE, holds_for_core
from aoadmm.models.tucker.factorize import factorize_tucker

Parsed = Sequence[tuple[str | None, Any]]

# What the readers call a mode that its file does not name.
_UNNAMED = re.compile(r"row|column|mode[0-9]+")


class Kind:
    """What suits a model of one array, from which some kinds depart."""

    ragged = False
    """Whether matrices keep their own rows, in place of being aligned by label."""

    def __init__(self, family: Family) -> None:
        self.family, self.title = family, family.title

    def assembled(self, sources: dict[str, Source], args: Namespace) -> tuple[Dataset, Any, dict]:
        """Return the sources as one data set, and the fit's first argument and options for them."""
        return sources[""].data, sources[""].placed, dict(sources[""].options)

    def fit(self, data: Any, args: Namespace, **options: Any) -> Any:
        return fit_model(self.family, data, args.rank, **options)

    def modes(self, text: str, data: Dataset, flag: str) -> list[Any]:
        return parse_modes(text, data, flag)

    def constraints(self, parsed: Parsed, data: Dataset) -> dict[Any, list[Any]]:
        by_mode: dict[Any, list[Any]] = {mode: [] for mode in range(len(data.shape))}
        for modes, constraint in parsed:
            listed = (
                range(len(data.shape)) if modes is None else self.modes(modes, data, "--constraint")
            )
            for mode in set(listed):
                by_mode.setdefault(mode, []).append(constraint)
        return by_mode

    def start(self, model: Any, args: Namespace, data: Dataset, fixed: list[Any]) -> Any:
        """Return the start, with a saved model's rows in the order of the data's labels."""
        if not isinstance(model, CPTensor):
            return model
        if len(model.shape) != len(data.shape) or model.rank != args.rank:
            raise ValueError(
                f"{args.init} has {len(model.shape)} modes and rank {model.rank}, but "
                f"{len(data.shape)} modes and rank {args.rank} are needed"
            )
        try:
            weights, factors = matched_start(model, data, fixed, args.init)
        except ValueError as error:
            raise ValueError(in_flags(error)) from None
        # New samples, for which the model has no start.
        lengths = enumerate(zip(factors, data.shape, strict=True))
        kept = (m in fixed or not fixed or f is None or len(f) == n for m, (f, n) in lengths)
        return weights, [
            factor if keep else None for factor, keep in zip(factors, kept, strict=True)
        ]

    def samples(self, data: Dataset, asked: int | None) -> int:
        return sample_mode(data) if asked is None else asked

    def frame(self, model: Any) -> Dataset:
        """Return a stand-in for the data of a saved model."""
        return Dataset(model, model.mode_names, model.labels)

    def parts(self, model: Any) -> dict[str, Any]:
        """Return the model of each source."""
        return {"": model}

    def fitted(self, part: Any, data: Dataset) -> Labelled:
        """Return what new data must match, and went through the steps."""
        names = part.mode_names if len(set(part.mode_names or ())) == len(part.shape) else None
        return Labelled(part, names, part.labels)

    def new_data(self, model: Any, blocks: dict[str, Dataset]) -> Any:
        """Return prepared samples as ``transform`` takes them."""
        return blocks[""]

    def entries(self, part: Any, source: Source) -> tuple[Any, Dataset]:
        """Return something that can ``predict`` a source, and the values to set against it."""
        return part, source.data


class Parafac2(Kind):
    ragged = True

    def _argument(self, data: Dataset) -> Any:
        """Give slices their own labels back, for which an array has no place."""
        if not (isinstance(data, Slices) and data.has_own_labels):
            return data
        slices, (names, _, columns) = slice_list(data), data.labels or ()
        pairs = zip((data.rows[name] for name in np.array(names)), slices.arrays, strict=True)
        rows = tuple(None if own is None else own[: len(array)] for own, array in pairs)
        return replace(slices, labels=(names, rows, columns))

    def assembled(self, sources: dict[str, Source], args: Namespace) -> tuple[Dataset, Any, dict]:
        data, placed, options = super().assembled(sources, args)
        if len(data.shape) != 3:
            raise ValueError(
                f"{sources[''].title}: PARAFAC2 needs several matrices, or a tensor of order 3 "
                f"whose first mode is the slices, but this is {data}"
            )
        return data, self._argument(placed), options

    def samples(self, data: Dataset, asked: int | None) -> int:
        if asked:
            raise ValueError("the samples of PARAFAC2 are its slices, so --samples must be mode 0")
        return 0

    def frame(self, model: Any) -> Dataset:
        return Dataset(np.empty((0, 0, 0)), model.mode_names)

    def fitted(self, part: Any, data: Dataset) -> Labelled:
        return part._prepared_array(data) if part.steps else Labelled(data.tensor, part.mode_names)

    def new_data(self, model: Any, blocks: dict[str, Dataset]) -> Any:
        return slice_list(self._argument(blocks[""]), model._record.unlisted, like=model)

    def entries(self, part: Any, source: Source) -> tuple[Any, Dataset]:
        stacked = fitted_slices(part, self._argument(source.data), None, None, None)
        return part._parts()[""], Dataset(np.where(stacked.weights > 0, stacked.values, np.nan))


class Tucker(Kind):
    def fit(self, data: Any, args: Namespace, **options: Any) -> Any:
        return factorize_tucker(data, args.rank, relative_error=args.relative_error, **options)

    def modes(self, text: str, data: Dataset, flag: str) -> list[Any]:
        pieces = text.split(",")
        rest = [piece for piece in pieces if piece.strip().casefold() != CORE]
        found = parse_modes(",".join(rest), data, flag) if rest else []
        return [*found, *[CORE] * (len(rest) < len(pieces))]

    def constraints(self, parsed: Parsed, data: Dataset) -> dict[Any, list[Any]]:
        more = [(CORE, term) for modes, term in parsed if modes is None and holds_for_core(term)]
        return super().constraints([*parsed, *more], data)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Blocks(Dataset):
    """Several data sets as the modes of one."""

    each: dict[str, Dataset]

    @property
    def layout(self) -> str:
        return " and ".join(dict.fromkeys(data.layout for data in self.each.values()))

    @property
    def missing(self) -> None:  # type: ignore[override]
        return None

    @property
    def counts(self) -> Counter[str]:
        """How many blocks have each mode."""
        return Counter(name for data in self.each.values() for name in set(data.mode_names or ()))

    def __str__(self) -> str:
        sizes = zip(self.shape, self.mode_names or (), strict=True)
        shared = [f"{name} ({length:,})" for length, name in sizes if self.counts[name] > 1]
        return f"{len(self.each)} blocks that share {listing(shared)}" if shared else "one block"


def _names_in(block: str, data: Dataset) -> tuple[str, ...]:
    """A first mode that its file does not name is the samples. Any other is the block's own."""
    names = data.mode_names or tuple(f"mode{mode}" for mode in range(len(data.shape)))
    if "sample" not in names:
        names = former_names(data) or names
    return tuple(
        name
        if not _UNNAMED.fullmatch(former)
        else "sample"
        if "sample" not in names and not mode
        else f"{block} {name}"
        for mode, (name, former) in enumerate(zip(names, former_names(data) or names, strict=True))
    )


class Coupled(Kind):
    def assembled(self, sources: dict[str, Source], args: Namespace) -> tuple[Dataset, Any, dict]:
        each, blocks = {}, {}
        for name, source in sources.items():
            own, modes = args.blocks[name], _names_in(name, source.data)
            each[name] = replace(source.data, mode_names=modes)
            shares = {"weight": own.weight, "components": own.components}
            blocks[name] = Block(
                replace(source.placed, mode_names=modes), **source.options, **shares
            )
        joined, firsts = join(each), dict[str, int]()
        for data in each.values():
            firsts = dict(zip(data.mode_names or (), data.first_index or (), strict=False)) | firsts
        said: dict[str, Any] = {
            field: tuple(
                f"{name}: {x}" for name, data in each.items() for x in getattr(data, field)
            )
            for field in ("notes", "warnings", "steps")
        }
        said["_renamed"] = any(data._renamed for data in each.values())
        first = tuple(firsts.get(name, 0) for name in joined.mode_names)
        whole = _Blocks(
            joined, joined.mode_names, joined.labels, each=each, first_index=first, **said
        )
        for name, data in each.items():
            if len(each) > 1 and all(whole.counts[mode] == 1 for mode in data.mode_names or ()):
                raise ValueError(
                    f"block {name!r} has the modes {listing(data.mode_names or ())}, and no other "
                    "block has any of them; name the shared one alike with --mode-names"
                )
        return whole, blocks, {}

    def fit(self, data: Any, args: Namespace, **options: Any) -> Any:
        return factorize_coupled(data, args.rank, **options)

    def samples(self, data: Dataset, asked: int | None) -> int:
        assert isinstance(data, _Blocks) and data.mode_names
        shared = max(data.mode_names, key=data.counts.__getitem__)
        return data.mode_names.index(shared) if asked is None else asked

    def frame(self, model: Any) -> Dataset:
        each = {name: Dataset(part, part.mode_names) for name, part in self.parts(model).items()}
        shape = Namespace(shape=tuple(map(len, model.factors.values())))
        return _Blocks(shape, model.mode_names, tuple(model.labels.values()), each=each)

    def parts(self, model: Any) -> dict[str, Any]:
        return {name: model[name] for name in model.blocks}

    def new_data(self, model: Any, blocks: dict[str, Dataset]) -> Any:
        return blocks


_DEPARTING = {"parafac2": Parafac2, "tucker": Tucker, "coupled": Coupled}


def kind_named(name: str) -> Kind:
    return _DEPARTING.get(name, Kind)(FAMILIES[name])
