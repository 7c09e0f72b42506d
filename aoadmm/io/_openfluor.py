"""The text file in which the OpenFluor database takes a model's spectra."""

import datetime
import os
import re

import numpy as np

from aoadmm._support.files import atomic_write
from aoadmm.models.cp.result import Factorization
from aoadmm.models.cp.spectra import spectra_of
from aoadmm.results.base import why_not
from aoadmm.results.description import describe_term

FIELDS = (
    *("name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer"),
    *("nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones"),
    "description",
)
FIRST_LINES = "#\n# Fluorescence Model\n#\n"
_TABLE = "#\n# Excitation/Emission (Ex, Em), wavelength (nm), component[n] (intensity)\n#\n"
# Where a formula would begin, in a field or in a piece of it that a semicolon or comma splits off.
_FORMULA = re.compile(r"""(^|[;,](?! ?-[\d.]+\)*(?:[;,]|$)))(?=[ "]*[=+\-@＝＋－＠])""")


def _at_whole_numbers(scale: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra at rising, whole wavelengths, as the format wants, and with peaks of 1."""
    order = np.argsort(scale)
    scale, spectra = scale[order], spectra[order]
    if np.allclose(scale, scale.round(), rtol=0, atol=1e-3):
        return scale.round(), spectra
    step = max(1, round(float(np.median(np.diff(scale)))))
    points = np.arange(np.ceil(scale[0]), scale[-1] + 1e-3, step)
    spectra = np.column_stack([np.interp(points, scale, column) for column in spectra.T])
    return points, spectra / np.where(spectra.any(0), abs(spectra).max(0), 1)


def _field(value: object) -> str:
    """Keep a value on its line and in its column, and keep a spreadsheet from running it."""
    return _FORMULA.sub(r"\1'", " ".join(str(value).split())) or "?"


def write_openfluor(model: Factorization, path: str | os.PathLike[str], **fields: object) -> None:
    """Write a model's excitation and emission spectra in the format of the OpenFluor database.

    Each spectrum peaks at 1, so `Factorization.fmax` gives the scores that go with them.
    Wavelengths that are not whole numbers are interpolated to ones that are.

    Parameters
    ----------
    model : Factorization
        With wavelengths in nm as the labels of two modes.
    path : path
    **fields
        The header's ``name``, ``creator``, ``email``, ``doi``, ``reference``, ``unit``,
        ``toolbox``, ``date``, ``fluorometer``, ``nSample``, ``constraints``, ``validation``,
        ``methods``, ``preprocess``, ``sources``, ``ecozones`` and ``description``. Those that the
        model knows are filled in, and the others are ``?``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import aoadmm.io
    >>> model = aoadmm.factorize(aoadmm.io.read("kinetic"), 1, n_iter_max=5, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "spectra.txt")
    ...     aoadmm.io.write_openfluor(model, path, name="catecholamines")
    ...     path.read_text().splitlines()[3].split()
    ['name', 'catecholamines']
    """
    if not isinstance(model, Factorization):
        raise TypeError(why_not(model, "OpenFluor's format"))
    if unknown := [name for name in fields if name not in FIELDS]:
        raise TypeError(f"OpenFluor has no field {unknown[0]!r}; there are {', '.join(FIELDS)}")
    axes, emission, excitation, _ = spectra_of(model, "OpenFluor's format")
    terms = dict.fromkeys(describe_term(term) for terms in model.constraints for term in terms)
    known: dict[str, object] = {
        "unit": "RU" if any(step.kind == "raman" for step in model.steps) else "",
        "toolbox": "aoadmm",
        "date": datetime.date.today().isoformat(),
        "nSample": model.shape[axes.others[0]] if axes.others else 1,
        "constraints": ", ".join(terms).replace("NonNegative()", "non-negativity") or "none",
        "preprocess": "; ".join(map(str, model.steps)),
    }
    header = "".join(f"{name}\t{_field((known | fields).get(name, ''))}\n" for name in FIELDS)
    rows = [
        "\t".join([role, f"{point:.0f}", *(f"{value:.8f}" for value in row)])
        for role, *table in (("Ex", axes.excitation, excitation), ("Em", axes.emission, emission))
        for point, row in zip(*_at_whole_numbers(*table), strict=True)
    ]
    with atomic_write(path) as file:
        file.write(
            (FIRST_LINES + header + _TABLE + "\n".join(rows) + "\n").encode(errors="replace")
        )
