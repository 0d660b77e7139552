"""The observation in terms of a rate: expected counts = background + weight * rate.

Counts are never divided by their own pixel's weight, which may be next to nothing. The divisor
is that weight raised to a share of its surroundings', so a pixel that is barely exposed, or not
at all, has little or no say and takes its rate from its neighbours.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bihaar_cli.engine.accurate.layout import tiles_for
from bihaar_cli.engine.pyramid import Layer
from bihaar_cli.engine.stores import Array, Box, Shape, Store, broadcast_box, clipped, within
from bihaar_cli.engine.workspace import Workspace

BLURS = 4
BLUR_REACH = 2**BLURS - 1
SURROUNDINGS_SHARE = 0.5
LEAST_DIVISOR = 1e-6
"""Of the peak exposure. It keeps variances within float32."""
LEAST_PILOT_SAY = 0.3
"""Below this say even the tested estimate of a pixel gives way to its neighbours'."""
WIDER_BLUR_SHARE = 0.03
"""What each blur counts beside the one before, in filling a gap."""
TILE_PIXELS = 2**20
TILE_COPIES = 12


class Readings(NamedTuple):
    """A box of pixels. The counts and background are 0 where nothing was observed."""

    counts: Array
    background: Array
    weight: Array
    divisor: Array

    @property
    def say(self) -> Array:
        """From 0 for a pixel that was not observed to 1 for one exposed like those around it."""
        return self.weight / self.divisor


@dataclass(frozen=True)
class Field:
    pixels: Layer
    divisors: Store | None
    """None if all pixels have the same weight."""

    def read(self, box: Box) -> Readings:
        """The maps may broadcast."""
        sums, one = self.pixels.sums(box), np.ones((1,) * len(box), self.pixels.dtype)
        divisor = one
        if self.divisors is not None:
            divisor = self.divisors[broadcast_box(box, self.divisors.shape)]
        background = sums.get("background", 0 * one)
        return Readings(sums["counts"], background, sums.get("exposure", one), divisor)


def field_of(pixels: Layer, axes: Sequence[int], workspace: Workspace) -> Field:
    """The caller releases the field's divisors. A pixel's surroundings lie along `axes`."""
    shape = pixels.survey.weight_shape
    if shape is None:
        return Field(pixels, None)
    divisors, uneven = workspace.array(shape, pixels.dtype), _uneven(pixels, axes)
    task = partial(_write_divisors, pixels, uneven, divisors)
    workspace.map(task, _tiles(shape, uneven), blur_bytes(pixels))
    return Field(pixels, divisors)


def rate_of(net: Store, field: Field, axes: Sequence[int], workspace: Workspace) -> Store:
    """The rate that gives these `net` counts, carried into the gaps.

    Where all pixels have the same weight that is `net` itself.
    """
    if field.divisors is None:
        return net
    rate, uneven = workspace.array(net.shape, net.dtype), _uneven(field.pixels, axes)
    task = partial(_write_rate, field, uneven, net, rate)
    workspace.map(task, _tiles(net.shape, uneven), blur_bytes(field.pixels))
    return rate


def blur_bytes(pixels: Layer) -> int:
    """The memory that a task of `field_of` or `rate_of` takes."""
    if pixels.survey.weight_shape is None:
        return 0
    return min(math.prod(pixels.shape), TILE_PIXELS) * TILE_COPIES * pixels.dtype.itemsize


def _write_divisors(pixels: Layer, axes: Sequence[int], divisors: Store, tile: Box) -> None:
    box = _around(tile, axes, divisors.shape)
    weight = pixels.sums(box)["exposure"]
    *_, surroundings = _blurs(weight, axes)
    least = np.maximum(SURROUNDINGS_SHARE * surroundings, LEAST_DIVISOR)
    divisors[tile] = np.maximum(weight, least)[within(tile, box)]


def _write_rate(field: Field, axes: Sequence[int], pilot: Store, rate: Store, tile: Box) -> None:
    box = _around(tile, axes, rate.shape)
    *_, weight, divisor = field.read(box)
    net = np.where(weight > 0, pilot[box], 0)
    # A least-squares fit, in which barely exposed pixels count for next to nothing.
    nearby = _pooled(weight * net, axes) / (_pooled(weight**2, axes) + LEAST_DIVISOR**4)
    divisor = np.maximum(weight, LEAST_PILOT_SAY * divisor)
    say = weight / divisor
    filled = say * net / divisor + (1 - say**2) * nearby
    rate[tile] = filled[within(tile, box)]


def _pooled(values: Array, axes: Sequence[int]) -> Array:
    """Sums around each pixel, in which the nearest prevail."""
    blurs = enumerate(_blurs(values, axes))
    return reduce(np.add, (WIDER_BLUR_SHARE**number * blur for number, blur in blurs))


def _blurs(values: Array, axes: Sequence[int]) -> Iterator[Array]:
    """Ever wider triangular blurs, with zeros beyond the ends."""
    for gap in (2**number for number in range(BLURS)):
        for axis in axes:
            quarters = np.moveaxis(values, axis, 0) / 4
            blurred = 2 * quarters
            blurred[gap:] += quarters[:-gap]
            blurred[:-gap] += quarters[gap:]
            values = np.moveaxis(blurred, 0, axis)
        yield values


def _uneven(pixels: Layer, axes: Sequence[int]) -> list[int]:
    return [index for index in axes if index not in pixels.uniform_axes]


def _around(tile: Box, axes: Sequence[int], shape: Shape) -> Box:
    spans = (
        slice(span.start - BLUR_REACH, span.stop + BLUR_REACH) if index in axes else span
        for index, span in enumerate(tile)
    )
    return clipped(tuple(spans), shape)


def _tiles(shape: Shape, axes: Sequence[int]) -> list[Box]:
    margins = tuple(2 * BLUR_REACH * (index in axes) for index in range(len(shape)))

    def fits(sides: Shape) -> bool:
        return math.prod(np.minimum(np.add(sides, margins), shape).tolist()) <= TILE_PIXELS

    return tiles_for(shape, (1,) * len(shape), margins, fits)
