"""Simulate the sample files: `python sample_data/simulate.py [FOLDER]`.

Nothing here is a real observation. The generator is numpy's legacy one, whose draws are frozen,
so the files come out the same with any version.
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.random import RandomState
from numpy.typing import NDArray

Array = NDArray[np.float64]
SEED = 2008
RA, DEC = 150.0, -35.0
IMAGE_SIZE = 384
CUBE_SIZE, CUBE_PLANES = 64, 32
SECONDS = 50_000.0


def blob(x: Array, y: Array, centre_x: float, centre_y: float, width: float) -> Array:
    return np.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / (2 * width**2))


def field() -> tuple[Array, Array]:
    """The coordinates of the image's pixels, from -1 to 1."""
    return np.meshgrid(np.linspace(-1, 1, IMAGE_SIZE), np.linspace(-1, 1, IMAGE_SIZE))


def remnant() -> Array:
    """Counts per pixel on axis: a rippled shell with knots, a pulsar's nebula and some stars."""
    x, y = field()
    radius, angle = np.hypot(x, 1.08 * y), np.arctan2(y, x)
    edge = 0.6 + 0.035 * np.sin(3 * angle + 1) + 0.015 * np.sin(7 * angle)
    rim = np.exp(-(((radius - edge) / np.where(radius < edge, 0.09, 0.03)) ** 2))
    inner_rim = np.exp(-(((radius - 0.68 * edge) / 0.045) ** 2)) * np.sin(angle / 2 + 2) ** 2
    sky = 0.25 + 1.2 / (1 + np.exp((radius - edge) / 0.02))
    sky += rim * (5.5 + 3.5 * np.sin(angle + 2.3) + 1.5 * np.sin(5 * angle)) + 3 * inner_rim
    sky += 9 * blob(x + 0.5 * y, 1.6 * y, 0.04, 0.03, 0.085)
    for knot_angle, peak in ((0.5, 7), (2.0, 6), (3.5, 9), (5.0, 11), (5.5, 8)):
        sky += peak * blob(x, y, 0.55 * np.cos(knot_angle), 0.52 * np.sin(knot_angle), 0.035)
    for star_x, star_y, peak in ((0.03, 0.02, 25), (-0.7, 0.52, 9), (0.74, -0.4, 6)):
        sky += peak * blob(x, y, star_x, star_y, 0.016)
    return sky


def exposure() -> Array:
    """Seconds: a round, vignetted field with a gap between two chips."""
    x, y = field()
    radius = np.hypot(x, y)
    is_seen = (radius < 1.25) & (abs(x - 0.1 * y - 0.8) > 0.012)
    return np.round(SECONDS * is_seen / (1 + 0.45 * radius**2))


def spectrum_shape(energy: Array) -> Array:
    """An absorbed power law with two lines, per keV."""
    lines = 1.5 * blob(energy, energy, 1.85, 1.85, 0.12) + 3 * blob(energy, energy, 6.6, 6.6, 0.45)
    return energy**-1.6 * np.exp(-0.5 * energy**-2.5) * (1 + lines)


def sky_header(size: int, arcseconds: float) -> fits.Header:
    header = fits.Header({"OBJECT": "Simulated", "RADESYS": "ICRS"})
    for axis, kind, centre, sign in ((1, "RA---TAN", RA, -1), (2, "DEC--TAN", DEC, 1)):
        values = (kind, "deg", centre, (size + 1) / 2, sign * arcseconds / 3600)
        for name, value in zip(("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT"), values, strict=True):
            header[f"{name}{axis}"] = value
    return header


def image(counts: NDArray[np.generic], unit: str, arcseconds: float) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU(counts, sky_header(counts.shape[-1], arcseconds))
    hdu.header["BUNIT"] = unit
    return hdu


def energy_bounds(edges: Array) -> fits.BinTableHDU:
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(1, len(edges))),
        fits.Column("E_MIN", "E", "keV", array=edges[:-1]),
        fits.Column("E_MAX", "E", "keV", array=edges[1:]),
    ]
    return fits.BinTableHDU.from_columns(columns, name="EBOUNDS")


def cube(random: RandomState) -> list[fits.PrimaryHDU | fits.BinTableHDU]:
    edges = np.geomspace(0.5, 10, CUBE_PLANES + 1)
    per_plane = spectrum_shape(np.sqrt(edges[:-1] * edges[1:])) * np.diff(edges)
    y, x = np.mgrid[:CUBE_SIZE, :CUBE_SIZE] + 1.0
    source = blob(x, y, 32.5, 32.5, 4) + 0.5 * blob(x, y, 50, 16, 2.5)
    counts = random.poisson(0.03 + 45 * per_plane[:, None, None] * source)
    return [image(counts.astype(np.int16), "count", 9), energy_bounds(edges)]


def spectrum(random: RandomState) -> list[fits.PrimaryHDU | fits.BinTableHDU]:
    edges = np.linspace(0.2, 10.44, 1025)
    counts = random.poisson(0.3 + 60 * spectrum_shape((edges[:-1] + edges[1:]) / 2))
    channels = np.arange(1, len(edges))
    columns = [
        fits.Column("CHANNEL", "J", array=channels),
        fits.Column("COUNTS", "J", "count", array=counts),
        fits.Column("QUALITY", "I", array=channels <= 8),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SPECTRUM")
    table.header.update(HDUCLASS="OGIP", HDUCLAS1="SPECTRUM", HDUCLAS2="TOTAL", HDUCLAS3="COUNT")
    table.header.update(OBJECT="Simulated", EXPOSURE=SECONDS, POISSERR=True, DETCHANS=len(counts))
    return [fits.PrimaryHDU(), table, energy_bounds(edges)]


def simulate(folder: Path) -> None:
    random = RandomState(SEED)
    counts = random.poisson(remnant() * exposure() / SECONDS)
    files = {
        "image.fits": [image(counts.astype(np.int16), "count", 1.8)],
        "exposure.fits": [image(exposure().astype(np.float32), "s", 1.8)],
        "cube.fits": cube(random),
        "spectrum.pha": spectrum(random),
    }
    for name, hdus in files.items():
        fits.HDUList(hdus).writeto(folder / name, overwrite=True)
    (folder / "source.reg").write_text(
        "# Region file format: DS9 version 4.1\n"
        "# The central source of cube.fits, less its neighbour.\n"
        "icrs\n"
        f'circle({RA},{DEC},170")\n'
        f'-circle({RA - 0.0534:.4f},{DEC - 0.0412:.4f},70")\n'
    )


if __name__ == "__main__":
    simulate(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
