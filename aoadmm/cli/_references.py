"""``--references``: tables against which a fit's components are matched."""

from pathlib import Path
from typing import Any, NamedTuple

from aoadmm.analysis.references import References, match_references, on_rows
from aoadmm.cli._output import mode_title
from aoadmm.cli._terms import SideFiles, parse_modes
from aoadmm.inputs.labels import labels_of
from aoadmm.inputs.matching import covers
from aoadmm.io import Dataset


class Table(NamedTuple):
    path: str
    mode: int
    values: Dataset

    def matches(self, model: Any) -> References:
        return match_references(model, self.values, self.mode)


def table_of(text: str, data: Dataset, files: SideFiles) -> Table:
    """Read ``[MODE=]FILE``, and check it against the data before anything is fitted."""
    typed, _, path = (
        ("", "", text) if Path(text).exists() or "=" not in text else text.partition("=")
    )
    values = files.read(path)
    if typed:
        modes = parse_modes(typed, data, "--references")
    else:
        modes = [
            mode
            for mode in range(len(data.shape))
            if any(covers(own, labels_of(data, mode)) for own in values.labels or ())
        ]
    if len(modes) != 1:
        raise ValueError(
            f"--references {text}: its labels suit {'several modes' if modes else 'no mode'} of "
            f"the data; name one, as in --references MODE={path}"
        )
    (mode,) = modes
    try:
        on_rows(values, labels_of(data, mode), data.shape[mode], mode_title(data, mode))
    except ValueError as error:
        raise ValueError(f"--references {text}: {error}") from None
    return Table(path, mode, values)
