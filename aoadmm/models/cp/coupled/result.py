"""The result of a coupled fit."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.inputs.labels import ByMode
from aoadmm.models.cp.result import Factorization
from aoadmm.prox import Constraint
from aoadmm.results.base import RANKS_DIFFER, Result, TransformCall, fit_new_slices
from aoadmm.results.components import Rescaling, holds_signs, on_host, shared_signs, unit_columns
from aoadmm.results.description import describe_fit, describe_term
from aoadmm.results.loadings import Loadings
from aoadmm.results.record import FitRecord
from aoadmm.results.report import Report
from aoadmm.results.saving.contents import Reader, Writer
from aoadmm.solver.problem import leading_loss

Misfits = dict[str, tuple[float, float]]
"""Each block's weighted loss and relative error."""


@dataclass(frozen=True, eq=False)
class Member:
    """What a model remembers of a block."""

    modes: tuple[str, ...]
    rows: tuple[np.ndarray | None, ...]
    components: tuple[int, ...] | None
    weight: float
    record: FitRecord
    """What is said of this block's data. Its fixed modes are axes of the block."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """1cd37c4 pickled the record's fields apart."""
        state = dict(state)
        if "record" not in state:
            terms = {name: state.pop(name) for name in ("loss", "unlisted")}
            state["record"] = replace(state.pop("origin"), **terms)
        for name, value in state.items():
            object.__setattr__(self, name, value)


class CoupledFactorization(Result):
    """Fitted CP models that share factors. ``model[name]`` is one block's, a `Factorization`.

    That has the block's own rows in their order, and only its components. Its report has a single
    entry, with the block's weighted loss and its relative error.

    Attributes
    ----------
    factors : dict of arrays
        For each mode, a column for each component. It is 0 if no block with that mode uses it.
    weights : dict of NumPy arrays
        For each block, a weight for each component: 0 if it does not use it, and otherwise 1 until
        `normalized`.
    labels : dict
        For each mode, the labels of its factor's rows, or None.
    constraints : dict of tuples
    mode_names, blocks : tuple of str
    rank : int
    report : Report
        Its errors are those of all blocks together, with each block's squares times its weight.

    Examples
    --------
    >>> import aoadmm
    >>> table, more = np.outer([1.0, 2.0], [3.0, 4.0, 5.0]), np.outer([1.0, 2.0], [6.0])
    >>> blocks = {"a": aoadmm.Block(table, ("row", "x")), "b": aoadmm.Block(more, ("row", "y"))}
    >>> model = aoadmm.factorize_coupled(blocks, 1, random_state=0)
    >>> model["b"].to_tensor().round(3).ravel()
    array([ 6., 12.])
    >>> (model.transform({"a": [[9.0, 12.0, 15.0]]}) @ model.factors["y"].T).round(3)
    array([[18.]])
    """

    _kind = "coupled"
    _no_outer_products = "give one of its blocks, model[name]"

    def __init__(
        self,
        factors: Mapping[str, Array],
        report: Report,
        *,
        members: Mapping[str, Member],
        constraints: Mapping[str, Sequence[Constraint]],
        labels: Mapping[str, np.ndarray | None],
        misfits: Misfits | Callable[[], Misfits],
    ) -> None:
        self.factors, self.report, names = ByMode(factors), report, tuple(factors)
        self.blocks, self.rank = tuple(members), int(self.factors[names[0]].shape[1])
        self._members, self._misfits = dict(members), misfits
        fixed = {own.modes[axis] for own in members.values() for axis in own.record.fixed_modes}
        self._record = FitRecord(
            fixed_modes=tuple(sorted(map(names.index, fixed))),
            loss=leading_loss([member.record.loss for member in members.values()]),
            mode_names=names,
        )
        self.constraints, self.labels = constraints, labels

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_record" in state:
            return super().__setstate__(state)
        named = {name: state[name] for name in ("constraints", "labels")}
        named |= {name: state[f"_{name}"] for name in ("members", "misfits")}
        self.__init__(state["factors"], state["report"], **named)  # type: ignore[misc]
        self._set_scales(list(state["_scales"].values()))

    @property
    def constraints(self) -> dict[str, tuple[Constraint, ...]]:
        return ByMode(zip(self.mode_names, self._record.constraints, strict=True))

    @constraints.setter
    def constraints(self, terms: Mapping[str, Sequence[Constraint]]) -> None:
        listed = tuple(tuple(terms[mode]) for mode in self.mode_names)
        self._record = replace(self._record, constraints=listed)

    @property  # type: ignore[override]
    def labels(self) -> dict[str, np.ndarray | None]:
        return ByMode(zip(self.mode_names, self._record.labels or (), strict=True))

    @labels.setter
    def labels(self, labels: Mapping[str, np.ndarray | None]) -> None:
        self._record = replace(self._record, labels=tuple(labels[m] for m in self.mode_names))

    @property
    def _scales(self) -> dict[str, np.ndarray]:
        """What `normalized` has divided each mode's columns by."""
        rescaling = self._record.rescaling or Rescaling.none(len(self.factors), self.rank)
        return dict(zip(self.mode_names, rescaling.scales, strict=True))

    def _set_scales(self, scales: Sequence[np.ndarray]) -> None:
        rescaling = Rescaling(np.arange(self.rank), np.array(scales))
        self._record = replace(self._record, rescaling=rescaling)

    def _factor(self, mode: int) -> Array:
        return self.factors[self.mode_names[mode]]

    def _parts(self) -> dict[str, Factorization]:
        return {block: self[block] for block in self.blocks}

    def _loadings(self) -> list[Loadings]:
        shares = {block: np.zeros(self.rank) for block in self.blocks}
        for block, member in self._members.items():
            used = list(member.components or range(self.rank))
            shares[block][used] = self[block]._shares()
        labels = self.labels
        return [Loadings(n, to_numpy(f), labels[n], shares) for n, f in self.factors.items()]

    def _reorder(self, orders: Sequence[np.ndarray]) -> None:
        if all(member.components is None for member in self._members.values()):
            self._finish()
            factors = self.factors.items()
            self.factors = ByMode(
                {mode: asarray(on_host(f)[:, orders[0]].copy(), f) for mode, f in factors}
            )

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {
            block: np.abs(np.prod([self._scales[mode] for mode in member.modes], axis=0))
            * np.isin(range(self.rank), member.components or range(self.rank))
            * np.all([on_host(self.factors[mode]).any(0) for mode in member.modes], axis=0)
            for block, member in self._members.items()
        }

    def _uses(self, mode: str) -> np.ndarray:
        """Flag the components that some block with this mode uses."""
        every, members = range(self.rank), self._members.values()
        return np.any(
            [np.isin(every, b.components or every) for b in members if mode in b.modes], 0
        )

    def _as_fitted(self, mode: int = 0) -> list[np.ndarray]:
        return [f * s for f, s in zip(self._stacked(), self._scales.values(), strict=True)]

    def _comparable(self) -> list[np.ndarray]:
        """Unused columns are alike, and do not make their components unlike."""
        return [on_host(factor) + ~self._uses(mode) for mode, factor in self.factors.items()]

    def normalized(self) -> "CoupledFactorization":
        """Return the same model with unit columns, whose sizes are in each block's `weights`.

        The components keep their order. Each column leans upwards, unless its constraints or the
        sign of a block forbid that. `transform` gives factors in the new scale.
        """
        norms, units = unit_columns(list(self.factors.values()))
        held = [holds_signs(terms) for terms in self.constraints.values()]
        counts = [[b.modes.count(mode) for mode in self.factors] for b in self._members.values()]
        scales = np.where(norms > 0, norms, 1) * shared_signs(units, held, np.array(counts))
        model, pairs = copy.copy(self), list(zip(self.factors.items(), scales, strict=True))
        with self._backend():
            model.factors = ByMode({mode: asarray(on_host(f) / s, f) for (mode, f), s in pairs})
        model._set_scales([self._scales[mode] * scale for (mode, _), scale in pairs])
        return model

    def _measured(self) -> Misfits:
        """A callback's model takes its pass over the data only if it is asked for a block."""
        if callable(self._misfits):
            self._misfits = self._misfits()
        return self._misfits

    def _finish(self) -> None:
        self._measured()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_misfits": self._measured()}

    def __iter__(self) -> Iterator[str]:
        return iter(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def _member(self, block: str) -> Member:
        if block not in self._members:
            hint = f"; the factor of that mode is factors[{block!r}]" * (block in self.factors)
            raise KeyError(f"no block is named {block!r}, only {', '.join(self.blocks)}{hint}")
        return self._members[block]

    def _mode(self, mode: int | str | None, where: str) -> int:
        """By default, the mode that the most blocks have."""
        if mode is None:
            members = self._members.values()
            mode = max(self.factors, key=lambda name: sum(name in b.modes for b in members))
        return super()._mode(mode, where)

    def __getitem__(self, block: str) -> Factorization:
        return self._part(block, self._member(block))

    def extended(self, block: str) -> Factorization:
        """Return a block's model on all rows of its modes, which predicts those that it lacks."""
        member = self._member(block)
        if any(rows is not None for rows in member.rows):
            record = FitRecord(loss=member.record.loss, unlisted=member.record.unlisted)
            member = replace(member, rows=(None,) * len(member.rows), record=record)
        return self._part(block, member)

    def _part(self, block: str, member: Member) -> Factorization:
        factors, labels, constraints = [], [], []
        for mode, rows in zip(member.modes, member.rows, strict=True):
            factor, own, terms = self.factors[mode], self.labels[mode], self.constraints[mode]
            if rows is not None and own is not None:
                factor, own = factor[asarray(rows, factor, "int32")], own[rows]
                terms = tuple(self._on_rows(term, mode, rows) for term in terms)
            if member.components is not None:
                factor = factor[:, asarray(np.array(member.components), factor, "int32")]
            factors.append(factor)
            labels.append(own)
            constraints.append(terms)
        loss, error = self._measured()[block]
        columns, stability = list(member.components or range(self.rank)), self.report.stability
        last: Any = {"objective": [loss], "errors": [error], "times": self.report.times[-1:]}
        report = replace(
            self.report, **last, stability=None if stability is None else stability[columns]
        )
        record = replace(
            member.record,
            constraints=tuple(constraints),
            mode_names=member.modes,
            labels=tuple(labels) if any(each is not None for each in labels) else None,
        )
        model = Factorization._of(factors, report, record)
        scales = np.array([self._scales[mode][columns] for mode in member.modes])
        if (scales != 1).any():
            model._record = replace(record, rescaling=Rescaling(np.arange(len(columns)), scales))
            with self._backend():
                model.weights = asarray(np.abs(scales.prod(0)), self._like)
        return model

    def _on_rows(self, term: Any, mode: str, rows: np.ndarray) -> Any:
        """Cut a constraint's arrays to some rows. One that ties rows together stays as it is."""
        if getattr(term, "_pairs_rows", False) or not hasattr(term, "_row_arrays"):
            return term
        length = len(self.factors[mode])
        arrays = term._row_arrays().items()
        cut = {name: x[rows] if np.ndim(x) == 2 and len(x) == length else x for name, x in arrays}
        return term._with(**cut, _row_labels={}, _cache={}) if cut else term

    def to_frame(self, mode: int | str | None = None) -> Any:
        """Return a copy of one factor as a pandas DataFrame, indexed by the mode's labels."""
        return super().to_frame(self._mode(mode, "to_frame"))

    def transform(  # type: ignore[override]
        self,
        new_data: Mapping[str, Any],
        mode: int | str | None = None,
        *,
        constraints: Any = None,
        prepared: bool = False,
        **options: Any,
    ) -> Array:
        """Return one mode's factor for new slices, from any of the blocks that have that mode.

        Parameters
        ----------
        new_data : dict
            For some blocks, their new slices as `Factorization.transform` takes them, or a `Block`
            of them with a mask, entry weights or ``unlisted``. The loss, weight and components are
            the model's. A symmetric block has the new slices on the mode's first axis, and the
            fitted ones on the others.
        mode : str, optional
            By default the one that the most blocks have.
        constraints, prepared, **options
            As in `Factorization.transform`.

        Returns
        -------
        array of shape (new slices, rank)
            Labelled slices are joined, and put in order, as in the fit.
        """
        request = TransformCall(self._mode(mode, "transform"), {}, prepared=prepared)
        return fit_new_slices(self, new_data, request, constraints, options)[0]

    def _degeneracy(self) -> str:
        for block, member in self._members.items():
            if found := self[block]._degeneracy():
                among = "" if member.components is None else f", counted among {member.components}"
                return f"in block {block!r}{among}, {found}"
        return ""

    def __repr__(self) -> str:
        losses = dict.fromkeys(
            describe_term(member.record.loss) for member in self._members.values()
        )
        title = f"CoupledFactorization of rank {self.rank}: {', '.join(self.blocks)}"
        lines = [describe_fit(self, title, self.constraints, " and ".join(losses))]
        for block, member in self._members.items():
            sizes = zip(self[block].shape, member.modes, strict=True)
            words = [" × ".join(f"{length} {mode}" for length, mode in sizes)]
            words += [describe_term(member.record.loss)] * (len(losses) > 1)
            words += [f"weight {member.weight:g}"] * (member.weight != 1)
            words += [f"components {list(member.components)}"] if member.components else []
            words.append(f"relative error {self._measured()[block][1]:.4g}")
            lines.append(f"  block {block}: {', '.join(words)}")
        return "\n".join(lines)

    def _saved(self, file: Writer) -> dict[str, Any]:
        for number, factor in enumerate(self.factors.values()):
            file.put(f"factor_{number}", factor)
        blocks = [
            {
                "name": block,
                "modes": member.modes,
                "rows": file.value(list(member.rows)),
                "components": member.components,
                "weight": member.weight,
                **member.record.data_header(file),
                "misfit": file.value(list(self._measured()[block])),
            }
            for block, member in self._members.items()
        ]
        return {
            "mode_names": self.mode_names,
            "labels": file.labels(list(self.labels.values())),
            "constraints": file.constraints(self.constraints.values()),
            "blocks": blocks,
            "scales": file.value(list(self._scales.values())),
        }

    @classmethod
    def _loaded(cls, header: dict[str, Any], file: Reader) -> "CoupledFactorization":
        names = header["mode_names"]
        factors = {name: file.get(f"factor_{number}", 2) for number, name in enumerate(names)}
        lengths, ranks = zip(*(factor.shape for factor in factors.values()), strict=True)
        file.check(len(set(ranks)) == 1 and header["blocks"], RANKS_DIFFER)
        members, misfits = {}, {}
        for entry in header["blocks"]:
            modes, rows = tuple(entry["modes"]), tuple(file.value(entry["rows"]))
            pairs = zip(modes, rows, strict=True)
            shape = tuple(len(factors[m] if own is None else factors[m][own]) for m, own in pairs)
            components = entry["components"] and tuple(entry["components"])
            file.check(set(components or ()) <= set(range(ranks[0])), "a component is unknown")
            record = FitRecord.from_data_header(entry, file, shape, len(modes))
            members[entry["name"]] = Member(modes, rows, components, float(entry["weight"]), record)
            loss, error = map(float, file.value(entry["misfit"]))
            misfits[entry["name"]] = loss, error
        constraints = file.constraints(header["constraints"], len(names))
        model = cls(
            factors,
            file.report,
            members=members,
            constraints=dict(zip(names, constraints, strict=True)),
            labels=dict(zip(names, file.labels(header["labels"], lengths) or (), strict=True)),
            misfits=misfits,
        )
        scales = file.value(header["scales"])
        file.check(
            np.shape(scales) == (len(names), model.rank), "the scales do not fit the factors"
        )
        model._set_scales(scales)
        return model
