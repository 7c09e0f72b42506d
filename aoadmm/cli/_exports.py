"""The tables that go into a paper: spectra, Fmax, and the results of validation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aoadmm.analysis.validation.result import PASS_MARK, Validation
from aoadmm.cli._checks import Scans
from aoadmm.cli._output import (
    FMAX,
    OPENFLUOR,
    VALIDATION,
    write_by_row,
    write_factor,
)
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._openfluor import write_openfluor
from aoadmm.results.base import loadings_of
from aoadmm.results.components import on_host


def write_spectra(folder: Path, scans: Scans | None, checks: Validation | None) -> list[str]:
    """Return the names of the files, of which there are none unless the data is fluorescence."""
    if not scans:
        return []
    model, axes, source = scans
    tested = ""
    if checks:
        outcome = "passed" if checks.passed else "failed"
        tested = (
            f"split-half, {outcome} at {PASS_MARK}: least congruence {checks.split_half.min():.4f}"
        )
    write_openfluor(model, folder / OPENFLUOR, validation=tested)
    if len(axes.others) != 1:
        return [OPENFLUOR]
    header = [f"component_{number}" for number in range(model.rank)]
    samples = loadings_of(model)[mode := axes.others[0]]
    data = replace(source.data, mode_names=model.mode_names)
    return [OPENFLUOR, write_by_row(folder / FMAX, data, mode, samples, header, model.fmax())]


def write_validation(folder: Path, checks: Validation, data: Dataset) -> list[str]:
    model, mode = checks.model.normalized(), checks.mode
    every, flags = loadings_of(model), np.isin(np.arange(len(checks.leverage)), checks.outliers)
    columns = [column.astype(str) for column in (checks.leverage, checks.residuals, flags * 1)]
    table = ["leverage", "residual_squares", "outlier"], np.column_stack(columns)
    names = [write_by_row(folder / VALIDATION, data, mode, every[mode], *table)]
    # The other tables keep the fit's order of components, so these do too.
    before, now = (each._record.rescaling for each in (checks.model, model))
    order = np.argsort(now.order)[before.order] if before else np.argsort(now.order)
    for mode, loadings in enumerate(every):
        back = order[: loadings.columns.shape[1]]
        header = [f"component_{n}{end}" for n in range(len(back)) for end in ("", "_se")]
        errors = checks.standard_errors[mode]
        pair = on_host(loadings.columns), np.concatenate(errors) if loadings.slices else errors
        values = np.stack([each[:, back] for each in pair], 2).reshape(len(pair[0]), -1)
        names.append(write_factor(folder, "se_", data, mode, loadings, header, values))
    return names
