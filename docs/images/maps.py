"""Draw maps.png: six components of the Indian Pines image. Run it from anywhere."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import aoadmm


def main() -> None:
    cube = aoadmm.io.read("indian-pines")
    pixels = np.asarray(cube).reshape(-1, cube.shape[2])
    model = aoadmm.factorize(pixels, 6, constraints="non_negative", random_state=0).normalized()
    figure = Figure(figsize=(9, 2.6), dpi=100, layout="constrained")
    maps, spectra = figure.subplots(2, 6, height_ratios=(2, 1), sharey="row")
    order = np.argsort(cube.labels[2])
    for number, (amounts, spectrum) in enumerate(zip(*(f.T for f in model.factors), strict=True)):
        maps[number].imshow(amounts.reshape(cube.shape[:2]), vmax=np.percentile(amounts, 99.5))
        maps[number].set_axis_off()
        spectra[number].plot(cube.labels[2][order], spectrum[order], lw=1)
        spectra[number].set(yticks=[], xticks=[1000, 2000], xticklabels=["1000", "2000 nm"])
        spectra[number].tick_params(labelsize=8)
        spectra[number].spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(path := Path(__file__).with_suffix(".png"))
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    main()
