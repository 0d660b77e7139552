"""How many faint sources each threshold finds, at the same alpha."""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.reporting import at_most, save, table
from bihaar_cli import denoise

THRESHOLDS = ("cltb", "fab", "exact")
BACKGROUNDS = (0.01, 0.03, 0.1)
SOURCE_COUNTS = (2, 4, 6, 8, 12, 16, 24, 32)
SPACING = 48
SOURCE_WIDTH = 1.0


def detected_fraction(background: float, counts: float, threshold: str, across: int = 24) -> float:
    """The share of Gaussian sources whose centre lies under a kept coefficient.

    Levels stop at 8 pixels, so that a chance detection is rare.
    """
    rng = np.random.default_rng(0)
    image = rng.poisson(background, (across * SPACING,) * 2)
    centres = np.indices((across, across)).reshape(2, -1) * SPACING + rng.uniform(
        16, 32, (2, across**2)
    )
    photons = rng.normal(np.repeat(centres, rng.poisson(counts, across**2), axis=1), SOURCE_WIDTH)
    np.add.at(image, tuple(photons.astype(int)), 1)
    found = denoise(image, threshold=threshold, levels=5, significance=True).significance
    return float(np.mean(found[tuple(centres.astype(int))] > 0))


def main() -> bool:
    figure = Figure((13, 4), layout="constrained")
    rows, ratios = [], []
    for panel, background in zip(figure.subplots(1, 3, sharey=True), BACKGROUNDS, strict=True):
        found = {
            name: [detected_fraction(background, counts, name) for counts in SOURCE_COUNTS]
            for name in THRESHOLDS
        }
        for name, fractions in found.items():
            panel.plot(SOURCE_COUNTS, fractions, "o-", label=name)
            rows.append([background, name, *(f"{each:.2f}" for each in fractions)])
        panel.set(title=f"{background} counts a pixel", xlabel="Source counts")
        panel.set_ylabel("Detected fraction")
        panel.label_outer()
        faint = {name: sum(fractions[:4]) for name, fractions in found.items()}
        ratios.append(faint["fab"] / faint["exact"])
    figure.axes[0].legend()
    header = ["counts a pixel", "threshold", *map(str, SOURCE_COUNTS)]
    table("Detected fraction, by source counts", header, rows)
    save(figure, "detection.png")
    return at_most("sources of up to 8 counts found by fab, over exact", max(ratios), 0.8)


if __name__ == "__main__":
    sys.exit(not main())
