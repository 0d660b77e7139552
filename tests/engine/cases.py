"""Layouts and scenes that the engine's tests share."""

import numpy as np
import pytest

TRANSFORMS = ("haar", "bihaar", "ti-haar")
LAYOUTS = {
    "line": ((75,), {"levels": 4}),
    "image": ((21, 38), {"levels": 3}),
    "strip": ((3, 41), {"levels": 4}),
    "3d": ((7, 9, 12), {"levels": 2, "cube_mode": "3d"}),
    "planes": ((2, 9, 18), {"levels": 2, "cube_mode": "planes"}),
    "2d+1d": ((7, 9, 12), {"levels": 2, "spectral_levels": 2}),
}

every_transform = pytest.mark.parametrize("transform", TRANSFORMS)
every_layout = pytest.mark.parametrize(("shape", "layout"), LAYOUTS.values(), ids=LAYOUTS)


def sky(shape, rng, level=3.0):
    """A slope with a few bright points."""
    slope = sum(np.indices(shape)) / sum(shape)
    return level * (0.2 + 2 * slope + 40 * (rng.random(shape) < 0.02))


def instrument(shape, rng):
    """An uneven exposure with gaps, and an uneven background."""
    exposure = rng.uniform(0.3, 1, shape) * (rng.random(shape) > 0.15)
    exposure.flat[0] = 1
    return exposure, rng.uniform(0, 2, shape) * (exposure > 0)
