"""The kernels that a default call launches on a device."""

from collections.abc import Iterator

import torch

from benchmarks import launches
from benchmarks.harness import Options, Row, median


def run(options: Options) -> Iterator[Row]:
    for case, call in launches.CALLS.items():
        totals, eighs, misses = [], 0, 0
        for seed in options.seeds if options.wants(case) else ():
            values, mask = launches.problem(seed)
            with launches.counting() as counts:
                model = call(torch.from_numpy(values), mask, random_state=seed)
            totals.append(counts.total())
            eighs += counts["_linalg_eigh"]
            misses += model.report.errors[-1] > 0.0502  # the noise alone leaves 0.0499
        if totals:
            note = f"{min(totals):,} to {max(totals):,}; {eighs} eigh; {misses} missed"
            yield Row(case, median(totals), unit="launches", note=note)
