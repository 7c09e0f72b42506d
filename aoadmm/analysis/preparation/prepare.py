"""From raw measurements to data that suits a multilinear model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.analysis.preparation import corrections
from aoadmm.analysis.preparation.blanks import blank_step, blanks_of
from aoadmm.analysis.preparation.samples import Samples
from aoadmm.analysis.preparation.scatter import given_bands, scatter_step
from aoadmm.analysis.preparation.selection import beside, labels_or_indices, mode_of, selections
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import dense, sparse
from aoadmm.inputs.arithmetic import applied, centring, placed_like, scaling, values_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import (
    IN_READ,
    doubt,
    required_wavelengths,
    unnamed_wavelengths,
    wavelengths_of,
    with_roles,
)
from aoadmm.inputs.labels import (
    describe_mode,
    labels_of,
    unwrap,
)
from aoadmm.inputs.replay import CORRECTIONS
from aoadmm.inputs.steps import Step, cut_like
from aoadmm.tensors.dense import first_true


def _after(data: Dataset, step: Step) -> Dataset:
    steps, labels = data.steps, data.labels
    if step.kind == "select":
        (kept,), mode = step.arrays, step.mode
        values, steps = cut_like(data.tensor, [step]), tuple(s.after(step) for s in steps)
        if labels_of(data, mode) is not None or data.first_index:
            own = list(labels or (None,) * len(data.shape))
            own[mode] = labels_or_indices(data, mode)[kept]
            labels = tuple(own)
    else:
        values = applied(data.tensor, step, data.unlisted)
    return replace(data, tensor=values, labels=labels, steps=(*steps, step))


def _mask_step(mask: Any, data: Dataset, cuts: Sequence[Step]) -> Step:
    if data.layout != "dense" or sparse.backend_of(unwrap(mask).tensor):
        raise ValueError(
            "prepare records a mask, so it takes only a dense one, for dense data in memory; "
            "give others to factorize"
        )
    flags = to_numpy(dense.as_array(beside(mask, data, cuts, "mask"), "mask"))
    dense.check_broadcasts(flags.shape, data.shape, "mask")
    advice = "1 means observed and 0 missing"
    dense.refuse_entries(first_true((flags != 0) & (flags != 1)), "mask", "not 0 or 1", advice)
    return Step("mask", "marked what the mask hides as missing", (flags == 0,))


def _as_dataset(data: Any, unlisted: str | None) -> Dataset:
    source = unwrap(data)
    if unlisted not in (None, "zero", "missing"):
        raise ValueError(f"unknown unlisted={unlisted!r}; the known ones are zero and missing")
    unlisted = unlisted or source.unlisted
    values = values_of(source.tensor, unlisted)
    if isinstance(source, Dataset):
        return replace(source, tensor=values, unlisted=unlisted)
    return Dataset(values, source.mode_names, source.labels, unlisted)


def _check_corrections(data: Dataset, asked: dict[str, Any]) -> None:
    """Refuse corrections that the data cannot have, or that its earlier steps would falsify."""
    kinds = {name: kind for kind, name in CORRECTIONS.items()}
    for name in (name for name, value in asked.items() if value is not None):
        if data.layout == "sparse" and data.unlisted != "missing" and name != "dilution":
            raise ValueError(
                f"{name} applies to whole scans, and would make a sparse tensor dense; convert it "
                'yourself if it fits in memory, or pass unlisted="missing" if that is what it means'
            )
        if data.tensor.dtype.kind == "c" and name not in ("blank", "dilution"):
            raise ValueError(f"{name} has no meaning for complex data")
        barred = {"center", "scale", *(CORRECTIONS if name == "blank" else [kinds.get(name)])}
        if done := [step for step in data.steps if step.kind in barred]:
            raise ValueError(f"{name} cannot follow the step '{done[0]}'; start from the raw data")


def _with_roles_kept(raw: Dataset, cuts: Sequence[Step]) -> Dataset:
    """Name emission and excitation before a cut takes away the evidence for which is which."""
    axes = unnamed_wavelengths(raw)
    if not axes or not (axes.settled or any(step.mode in axes.modes for step in cuts)):
        return raw
    if not axes.settled:
        warn_caller(doubt(raw, axes, IN_READ))
    return with_roles(raw, axes)


def _warn_if_swapped(raw: Dataset, cut: Dataset) -> None:
    before, after = wavelengths_of(raw), wavelengths_of(cut)
    if before and after and before.modes == after.modes[::-1]:
        warn_caller(
            f"if {describe_mode(before.modes[0], raw.mode_names)} is emission, call it so: what is "
            "left after the cuts would make it pass for excitation"
        )


def prepare(
    data: Any,
    *,
    keep: Any = None,
    drop: Any = None,
    mask: Any = None,
    blank: Any = None,
    groups: Any = None,
    absorbance: Any = None,
    path_length: float = 1.0,
    raman: Any = False,
    dilution: Any = None,
    scatter: Any = None,
    center: int | str | None = None,
    scale: int | str | None = None,
    unlisted: str | None = None,
) -> Dataset:
    """Cut, correct, centre and scale data, in the order of the parameters, and record the steps.

    A model that is fitted to the result saves the steps, and repeats them on new samples. The
    modes of fluorescence answer to ``"sample"``, ``"emission"`` and ``"excitation"``, whatever
    their names, if the labels of two are wavelengths in nm.

    Parameters
    ----------
    data : array
        Anything that `factorize` takes. It is not changed.
    keep, drop : dict, optional
        For each mode, a tuple ``(first, last)`` of labels, which includes both and may have None
        for an open end, or a list of labels and such tuples. Without labels, give indices.
    mask : array, optional
        True where an entry is observed. New slices get it too, if it is the same for every slice.
    blank : array, labels or dict, optional
        A scan to subtract, or several, which are averaged. Or the labels of the samples that are
        blanks, which then leave the data. Or a dict of either, with a key for each group.
    groups : sequence, dict or Series, optional
        Each sample's key in ``blank`` and ``raman``, such as its day, by position or by label.
        Without it, their keys are the samples' labels.
    absorbance : table, optional
        Each sample's absorbance by wavelength, to correct the inner-filter effect of a 1 cm cell.
    path_length : float
        That of the cell in which the absorbance was measured, in cm.
    raman : bool, float, sequence or dict
        Divide by the area of the Raman peak in each sample's blank. Or by this area, which may be
        one for each sample, or in a dict for each group.
    dilution : float, sequence, dict or Series, optional
        Multiply each sample by its factor: 2 for one that was diluted to twice its volume.
    scatter : "auto", float or dict, optional
        Mark Rayleigh and Raman scatter as missing. ``"auto"`` finds each ridge's width from the
        data. A number is the half-width of all four in nm. A dict gives a half-width or
        ``(below, above)`` for some of ``rayleigh1``, ``rayleigh2``, ``raman1`` and ``raman2``.
    center : mode, optional
        Subtract the mean of the observed entries across this mode.
    scale : mode, optional
        Give the observed entries of each slice of this mode a root mean square of 1. If it is also
        the mode to centre across, scaling comes first, as it would undo the centring.
    unlisted : {"zero", "missing"}, optional
        What the entries that a sparse tensor does not list are.

    Returns
    -------
    io.Dataset
        With NaN for gaps. Dense data stays on its backend and device, sparse data becomes SciPy's,
        and chunked data a lazy Dask array.

    Examples
    --------
    >>> import aoadmm
    >>> raw = np.array([[1.0, 2.0, 9.0], [3.0, np.nan, 9.0], [5.0, 4.0, 9.0]])
    >>> data = aoadmm.prepare(raw, drop={1: [2]}, center=0)
    >>> data.tensor.tolist()
    [[-2.0, -1.0], [0.0, nan], [2.0, 1.0]]
    >>> data.steps
    (<dropped 2 of mode 1, leaving 2 of 3>, <centred across mode 0>)
    """
    raw = result = _as_dataset(data, unlisted)
    scatter = None if scatter is False else scatter
    area = None if raman is None or raman is False else raman
    asked = {"blank": blank, "absorbance": absorbance, "raman": area, "scatter": scatter}
    _check_corrections(raw, asked | {"dilution": dilution})
    if groups is not None and not (isinstance(blank, Mapping) or isinstance(raman, Mapping)):
        raise ValueError("groups gives each sample's key in blank or raman, but neither is a dict")
    bands = None if scatter is None else given_bands(scatter)
    path_length = corrections.positive_number(path_length, "path_length", "a length in cm")
    pairs = [(centring, center, "center"), (scaling, scale, "scale")]
    statistics = [(f, mode_of(raw, mode, name)) for f, mode, name in pairs if mode is not None]
    if len(statistics) == 2 and statistics[0][1] == statistics[1][1]:
        statistics.reverse()

    cuts = list(selections(raw, keep, drop))
    raw = result = _with_roles_kept(raw, cuts)
    scans, aside = ([], []) if blank is None else blanks_of(blank, raw, cuts)
    cuts += aside

    for step in cuts:
        result = _after(result, step)
    if 0 in result.shape:
        raise ValueError("only blanks are kept, so no sample would be left")
    samples = Samples.of(raw, cuts)
    if mask is not None:
        result = _after(result, _mask_step(mask, result, cuts))
    if isinstance(result.tensor, np.ndarray):
        advice = "mark a missing entry with NaN or a mask in place of inf"
        dense.refuse_entries(first_true(np.isinf(result.tensor)), "the tensor", "infinite", advice)
    if any(step.mode != samples.mode for step in cuts):
        _warn_if_swapped(raw, result)
    places = samples.by_group(blank, groups, "blank") if isinstance(blank, Mapping) else None
    if scans:
        result = _after(result, blank_step(scans, places, result, cuts, samples))
    if absorbance is not None:
        axes = required_wavelengths(result, "absorbance")
        result = _after(
            result, corrections.inner_filter_step(absorbance, path_length, result, axes)
        )
    if area is not None:
        result = _after(result, corrections.raman_step(area, groups, scans, places, samples))
    if dilution is not None:
        result = _after(result, corrections.dilution_step(dilution, samples))
    if scatter is not None:
        result = _after(result, _scatter(bands, raw, cuts))
    for measure, mode in statistics:
        result = _after(result, measure(result.tensor, mode, result.mode_names, result.unlisted))
    if result.layout == "dense" and np.isnan(result.tensor).all():
        raise ValueError("nothing is left: every entry that was kept is missing, masked or scatter")
    return _placed(result, unwrap(data).tensor, raw)


def _scatter(bands: Any, raw: Dataset, cuts: Sequence[Step]) -> Step:
    """Measure the ridges before the blank weakens them, and before a cut takes their flanks."""
    whole, scan = required_wavelengths(raw, "scatter"), None
    if bands is None:
        values = cut_like(raw.tensor, [step for step in cuts if step.mode in whole.others])
        if isinstance(values, np.ndarray):
            values = np.where(np.isinf(values), np.nan, values)
        scan = whole.mean_scan(values, raw.unlisted)
    emission, excitation = (
        cut_like(scale, [replace(step, mode=0) for step in cuts if step.mode == mode])
        for mode, scale in zip(whole.modes, (whole.emission, whole.excitation), strict=True)
    )
    return scatter_step(
        bands, whole._replace(emission=emission, excitation=excitation), whole, scan
    )


def _placed(result: Dataset, given: Any, raw: Dataset) -> Dataset:
    values = result.tensor
    if isinstance(values, np.ndarray) and values is raw.tensor:
        values = values.copy()  # or a change to the result would reach the caller's array
    return replace(result, tensor=placed_like(values, given))
