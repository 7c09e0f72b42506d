"""A model of fluorescence as chemists report it: spectra that peak at 1, and scores as Fmax."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoadmm.inputs.fluorescence.wavelengths import Wavelengths, required_wavelengths
from aoadmm.inputs.labels import Labelled
from aoadmm.inputs.replay import prepared_slices
from aoadmm.inputs.steps import Step
from aoadmm.results.base import why_not
from aoadmm.results.components import on_host


class Spectra(NamedTuple):
    axes: Wavelengths
    emission: np.ndarray
    excitation: np.ndarray
    peaks: np.ndarray
    """What each component's scores are multiplied by, now that its spectra peak at 1."""


def _unscaled(factor: Any, mode: int, steps: Sequence[Step]) -> np.ndarray:
    factor = on_host(factor)
    for step in steps:
        if step.kind == "scale" and step.mode == mode:
            factor /= step.arrays[0].reshape(-1, 1)
    return factor


def spectra_of(model: Any, purpose: str) -> Spectra:
    if getattr(model, "_kind", None) != "cp":
        raise TypeError(why_not(model, purpose))
    axes = required_wavelengths(Labelled(model, model.mode_names, model.labels), purpose)
    peaks, spectra = on_host(model.weights), []
    if np.iscomplexobj(peaks):
        raise ValueError(f"{purpose} needs a real model, but this one is complex")
    for mode in axes.modes:
        factor = _unscaled(model.factors[mode], mode, model.steps)
        tops = factor[np.abs(factor).argmax(0), np.arange(model.rank)]
        spectra.append(factor / np.where(tops == 0, 1, tops))
        peaks = peaks * tops
    return Spectra(axes, spectra[0], spectra[1], peaks)


def fmax_of(model: Any, scores: Any, steps: Sequence[Step]) -> np.ndarray:
    """Return Fmax for the scores of samples that have been through ``steps``."""
    spectra = spectra_of(model, "Fmax")
    return _unscaled(scores, spectra.axes.others[0], steps) * spectra.peaks


def fmax(model: Any, new_data: Any, options: dict[str, Any]) -> np.ndarray:
    if len(model.shape) != 3:
        raise ValueError(
            f"Fmax needs the 3 modes sample, emission and excitation, but has {len(model.shape)}"
        )
    mode, steps = spectra_of(model, "Fmax").axes.others[0], model.steps
    if new_data is None:
        return fmax_of(model, model.factors[mode], steps)
    if options.get("prepared"):
        if any(step.kind == "scale" and step.mode == mode for step in steps):
            raise ValueError(
                "each sample was scaled, so Fmax needs new_data raw, to find its scale"
            )
    elif steps:
        fitted = Labelled(model, model.mode_names, model.labels)
        extras = {name: options.get(name) for name in ("mask", "entry_weights")}
        new_data, extras = prepared_slices(
            fitted, steps, new_data, mode, extras, model._record.unlisted
        )
        steps, options = new_data.steps, options | extras | {"prepared": True}
    return fmax_of(model, model.transform(new_data, mode, **options), steps)
