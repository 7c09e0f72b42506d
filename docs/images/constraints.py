"""Draw constraints.png: what each prox does to one noisy signal. Run it from anywhere."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from aoadmm import prox

ROWS = 60


def signals() -> np.ndarray:
    """Return three columns. The first is drawn; some constraints tie it to the others."""
    time = np.linspace(0, 1, ROWS)[:, None]
    peak = np.exp(-(((time - [0.62, 0.45, 0.8]) / 0.12) ** 2))
    dip = np.exp(-(((time - 0.18) / 0.09) ** 2)) * [0.55, 0, 0]
    return peak - dip + 0.1 * np.random.default_rng(3).standard_normal((ROWS, 3))


def panels() -> dict[str, prox.Constraint]:
    # A graph that links each entry to the next, and the two ends to each other.
    ring = np.roll(np.eye(ROWS), 1, axis=0) - np.eye(ROWS)
    return {
        "NonNegative()": prox.NonNegative(),
        "Box(-0.2, 0.6)": prox.Box(-0.2, 0.6),
        "Fixed(0, where=first 20)": prox.Fixed(0, where=np.arange(ROWS)[:, None] < 20),
        "Monotone()": prox.Monotone(),
        "Unimodal()": prox.Unimodal(),
        "L1(0.3)": prox.L1(0.3),
        "L0(0.05)": prox.L0(0.05),
        "LogPenalty(0.05, 0.1)": prox.LogPenalty(0.05, 0.1),
        "Cardinality(8)": prox.Cardinality(8),
        "GroupLasso(0.4)": prox.GroupLasso(0.4),
        "Smooth(20)": prox.Smooth(20),
        "Quadratic(laplacian, 10)": prox.Quadratic(ring.T @ ring, 10),
        "TotalVariation(0.6)": prox.TotalVariation(0.6),
        "Ridge(1)": prox.Ridge(1),
        "Frobenius(2)": prox.Frobenius(2),
        "Simplex(6)": prox.Simplex(6),
        "L1Ball(8)": prox.L1Ball(8),
        "L2Ball(2)": prox.L2Ball(2),
        "UnitNorm()": prox.UnitNorm(),
        "Orthonormal()": prox.Orthonormal(),
    }


def main() -> None:
    x, figure = signals(), Figure(figsize=(9, 5), layout="constrained")
    grid = figure.subplots(4, 5, sharex=True, sharey=True)
    for axes, (title, constraint) in zip(grid.flat, panels().items(), strict=True):
        axes.axhline(0, color="0.88", linewidth=0.6)
        axes.plot(x[:, 0], color="0.7", linewidth=0.8)
        axes.plot(constraint.prox(x, 1.0)[:, 0], color="#0b5cad", linewidth=1.4)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    path = Path(__file__).with_suffix(".png")
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(32).save(path, optimize=True)  # a much smaller file


if __name__ == "__main__":
    main()
