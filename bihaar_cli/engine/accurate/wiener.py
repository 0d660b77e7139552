"""Empirical Wiener filtering of the rate, in windows of each size from large to small.

A cosine coefficient c of the counts, with variance v, is multiplied by s / (s + v), where the
signal power s is taken from a guide: an earlier estimate. The windows over a pixel are then
averaged, in favour of those that let the least noise through. So large windows rule where the
sky is smooth and small ones beside a sharp source, which keeps it from ringing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bihaar_cli.engine.accurate.layout import tiles_for
from bihaar_cli.engine.accurate.rates import Field
from bihaar_cli.engine.accurate.windows import Windows
from bihaar_cli.engine.pyramid import Layer
from bihaar_cli.engine.stores import Array, Box, Shape, Store, clipped, padded, shape_of, within
from bihaar_cli.engine.workspace import Workspace

NOISE_AVERSION = 1.5
"""A window's weight falls as the variance that it lets through, to this power."""
LEAST_VARIANCE = 1e-9
LEAST_SAY = 1e-9
LEAST_STRETCHED_SAY = 0.1
TILE_COEFFICIENTS = 2**20
# The most arrays that a task holds at once, of its coefficients and of its pixels.
COEFFICIENT_COPIES = 4
PIXEL_COPIES = 14


class Blend(NamedTuple):
    """The weighted mean of the windows so far, and the sum of their weights if there are any."""

    rate: Store
    weight: Store | None


def filtered(
    field: Field, guide: Store, cascade: Sequence[Windows], workspace: Workspace, *, is_pilot: bool
) -> Store:
    """A new estimate of the rate. `is_pilot` says that the guide is the tested estimate."""
    blend = Blend(guide, None)
    for windows in cascade:
        rate = workspace.array(guide.shape, guide.dtype)
        weight = None if windows is cascade[-1] else workspace.array(guide.shape, guide.dtype)
        task = Stage(field, windows, guide, is_pilot, blend, Blend(rate, weight))
        workspace.map(task, _tiles(windows, guide.shape), stage_bytes(windows, field.pixels))
        if blend.rate is not guide:
            workspace.release(*blend)
        blend = task.after
        del task
    return blend.rate


def stage_bytes(windows: Windows, pixels: Layer) -> int:
    """The memory that a task of `filtered` takes for these windows."""
    tile = _tiles(windows, pixels.shape)[0]
    values = COEFFICIENT_COPIES * windows.coefficients_for(shape_of(tile))
    values += PIXEL_COPIES * math.prod(shape_of(windows.reach(tile)))
    return values * pixels.dtype.itemsize


@dataclass(frozen=True)
class Stage:
    """The task that adds the windows of one size to the blend, for a tile."""

    field: Field
    windows: Windows
    guide: Store
    is_pilot: bool
    before: Blend
    after: Blend

    def __call__(self, tile: Box) -> None:
        box = self.windows.reach(tile)
        guide = _mirrored(self.guide, box)
        coarser = guide if self.before.rate is self.guide else _mirrored(self.before.rate, box)
        expected = self.windows.transform(guide)
        measured, variance = self._departures(guide[within(self._held(box), box)], box)
        measured += expected

        constant = self._constant(coarser, expected[0], measured[0], variance)
        gain = self._gain(expected, measured, variance)
        measured *= gain
        measured[0] = constant
        noise = variance * np.einsum("i...,i...->...", gain, gain) / self.windows.pixels
        del expected, gain
        # Large windows hide more bias behind the same noise, so they count for less.
        weights = noise**-NOISE_AVERSION / self.windows.side
        measured *= weights

        inside = within(tile, tile)
        total, weight = self.windows.rebuild(measured)[inside], self.windows.spread(weights)[inside]
        if self.before.weight is not None:
            earlier = self.before.weight[tile]
            total, weight = total + earlier * coarser[within(tile, box)], weight + earlier
        self.after.rate[tile] = total / weight
        if self.after.weight is not None:
            self.after.weight[tile] = weight

    def _held(self, box: Box) -> Box:
        return clipped(box, self.guide.shape)

    def _departures(self, guide: Array, box: Box) -> tuple[Array, Array]:
        """The coefficients of the counts' departure from the `guide`, and their variance.

        Beyond the data, as in a gap, there is no departure: mirrored photons would count twice.
        """
        held, windows = self._held(box), self.windows
        readings = self.field.read(held)
        expected = readings.background + readings.weight * guide
        say = np.broadcast_to(readings.say, guide.shape)
        departure = (readings.counts - expected) / readings.divisor
        # One photon a window is added, or a lone one would be a certain signal in an empty field.
        noise = (np.maximum(expected, 0) + say / windows.pixels) / readings.divisor**2
        # A window that is partly unobserved must not pass for a quiet one.
        observed = np.maximum(windows.means(padded(say, held, box)), LEAST_SAY)
        variance = windows.means(padded(noise, held, box)) / observed + LEAST_VARIANCE
        departures = windows.transform(padded(departure, held, box))
        departures /= np.sqrt(np.maximum(observed, LEAST_STRETCHED_SAY))
        return departures, variance

    def _gain(self, expected: Array, measured: Array, variance: Array) -> Array:
        """The Wiener factors, written over `expected`."""
        # The tests leave only a trace of faint texture. Where the counts bear that trace out,
        # its product with them restores the power that its square would miss.
        power = np.multiply(expected, measured if self.is_pilot else expected, out=expected)
        np.maximum(power, 0, out=power)
        power /= power + variance
        power[0] = 1
        return power

    def _constant(self, coarser: Array, expected: Array, measured: Array, variance: Array) -> Array:
        """Each window's mean level: the larger windows', unless the guide disagrees with them."""
        inherited = self.windows.means(coarser) * self.windows.pixels**0.5
        power = (expected - inherited) ** 2
        return inherited + power / (power + variance) * (measured - inherited)


def _mirrored(store: Store, box: Box) -> Array:
    """The values in `box`, reflected where it reaches beyond the array."""
    places = []
    for span, length in zip(box, store.shape, strict=True):
        unfolded = np.arange(span.start, span.stop) % (2 * length)
        places.append(np.minimum(unfolded, 2 * length - 1 - unfolded))
    held = tuple(slice(int(each.min()), int(each.max()) + 1) for each in places)
    values = store[held]
    for axis, (span, wanted, each) in enumerate(zip(held, box, places, strict=True)):
        if span != wanted:
            values = values.take(each - span.start, axis)
    return values


def _tiles(windows: Windows, shape: Shape) -> list[Box]:
    def fits(sides: Shape) -> bool:
        return windows.coefficients_for(sides) <= TILE_COEFFICIENTS

    steps = tuple(axis.step for axis in windows.axes)
    return tiles_for(shape, steps, tuple(axis.margin for axis in windows.axes), fits)
