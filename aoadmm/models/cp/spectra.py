"""A model of fluorescence as chemists report it: spectra that peak at 1, and scores as Fmax."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoadmm._support.words import listing
from aoadmm.inputs.fluorescence.wavelengths import Wavelengths, required_wavelengths
from aoadmm.inputs.labels import ROLES, Labelled
from aoadmm.inputs.replay import prepared_slices
from aoadmm.inputs.steps import Step
from aoadmm.results.base import why_not
from aoadmm.results.components import on_host

# A channel is a spike if it stands above its neighbours by this many times their own slope,
SPIKE_STEEPNESS = 3
# and by this share of the spectrum's height. A Gaussian that is sampled every 1.5 sigma is none.
SPIKE_HEIGHT = 0.05
# A second band must rise this share of the highest above the dip between them.
SECOND_BAND = 0.15


class Spectra(NamedTuple):
    axes: Wavelengths
    emission: np.ndarray
    excitation: np.ndarray
    peaks: np.ndarray
    """What each component's scores are multiplied by, now that its spectra peak at 1."""

    def smooth(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a component's emission and excitation without their spikes."""
        pairs = (self.axes.emission, self.emission), (self.axes.excitation, self.excitation)
        emission, excitation = (despiked(scale, own[:, number]) for scale, own in pairs)
        return emission, excitation

    def peak_text(self, number: int) -> str:
        emission, excitation = (own.argmax() for own in self.smooth(number))
        return (
            f"peak at {self.axes.excitation[excitation]:.0f} / "
            f"{self.axes.emission[emission]:.0f} nm"
        )

    def remarks(self, number: int) -> Iterator[str]:
        """Say what is unlike a single fluorophore in a component."""
        from scipy.signal import find_peaks

        order, smooth = np.argsort(self.axes.emission), self.smooth(number)
        scale, emission = self.axes.emission[order], smooth[0][order]
        bands = find_peaks(np.pad(emission, 1), SECOND_BAND, prominence=SECOND_BAND, width=2)[0]
        if len(bands) > 1:
            *first, last = (f"{place:.0f}" for place in scale[bands - 1])
            count = "two" if len(bands) == 2 else "several"
            yield (
                f"component {number} has {count} emission peaks, at {listing(first, 4)} and "
                f"{last} nm. Most fluorophores have one, so it may be a mixture, or hold scatter"
            )
        pairs = (self.axes.emission, self.emission), (self.axes.excitation, self.excitation)
        for role, (scale, raw), own in zip(ROLES, pairs, smooth, strict=True):
            if (spikes := raw[:, number] - own).max() > SECOND_BAND:
                yield (
                    f"component {number} has a one-channel spike in {role}, at "
                    f"{scale[spikes.argmax()]:.0f} nm, which is not taken for its peak"
                )


def despiked(scale: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Replace each channel that juts out alone by the mean of its neighbours."""
    if len(scale) < 7:
        return spectrum
    order = np.argsort(scale)
    padded = np.pad(spectrum[order], 2, "reflect")
    far_left, left, own, right, far_right = (padded[i : i + len(scale)] for i in range(5))
    slope = np.maximum(abs(left - far_left), abs(right - far_right))
    least = np.maximum(SPIKE_STEEPNESS * slope, SPIKE_HEIGHT * abs(spectrum).max())
    near = (left + right) / 2
    smooth = np.where(abs(own) - np.maximum(abs(left), abs(right)) > least, near, own)
    # A line that is narrower than a channel has nothing else for a peak.
    return (
        smooth[np.argsort(order)] if abs(smooth).max() > SPIKE_HEIGHT * abs(own).max() else spectrum
    )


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
    for mode, scale in zip(axes.modes, (axes.emission, axes.excitation), strict=True):
        factor = _unscaled(model.factors[mode], mode, model.steps)
        smooth = np.column_stack([despiked(scale, column) for column in factor.T])
        tops = smooth[np.abs(smooth).argmax(0), np.arange(model.rank)]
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
