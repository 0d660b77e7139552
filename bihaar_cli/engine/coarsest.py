"""The coarsest sums, from which the denoising starts. They are kept as they are, but for slivers.

A block at the edge of the field may be barely exposed, and one photon there would give it a
wild rate. Such a block shares a rate with its best exposed neighbour, unless the test tells
the two apart. No photon is gained or lost.
"""

import itertools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bihaar_cli.engine.estimates import Estimate
from bihaar_cli.engine.plan import Plan
from bihaar_cli.engine.pyramid import Layer
from bihaar_cli.engine.steps import Band
from bihaar_cli.engine.stores import Array, Box, clipped, within
from bihaar_cli.engine.thresholds import fab
from bihaar_cli.engine.tiles import Piece, bounds
from bihaar_cli.engine.transforms import TRANSFORMS

SLIVER = 0.25
"""The share of a neighbour's mean exposure below which a block is a sliver."""
APART = -NormalDist().inv_cdf(1e-4)
"""The significance at which a sliver keeps its own rate."""
MARGIN = 4
"""The cells that can bear on one: its host, the host's slivers, their neighbours and theirs."""


@dataclass(frozen=True)
class Start:
    """The task that writes the first estimate for a piece, and returns its expected counts."""

    plan: Plan
    layer: Layer
    estimate: Estimate

    def __call__(self, piece: Piece) -> float:
        layer, total = self.layer.windowed(self._around(bounds(piece))), 0.0
        with self.estimate.opened(bounds(piece), layer.cells) as estimate:
            for tile in piece:
                box = self._around(tile)
                band = layer.band(box)
                net = self._pooled(band, box)[within(tile, box)] if self._axes else band.values
                total += estimate.write(tile, net, np.zeros(net.shape, np.float32))
        return total

    @property
    def _axes(self) -> list[int]:
        """The axes along which slivers look for a host."""
        # Averaging over shifts already ties a sliver to its surroundings.
        if not TRANSFORMS[self.plan.settings.transform].is_decimated:
            return []
        return [index for index in self.plan.spatial if index not in self.layer.uniform_axes]

    def _around(self, box: Box) -> Box:
        spans = (
            slice(span.start - MARGIN, span.stop + MARGIN) if index in self._axes else span
            for index, span in enumerate(box)
        )
        return clipped(tuple(spans), self.layer.shape)

    def _pooled(self, band: Band, box: Box) -> Array:
        shape = band.values.shape
        pixels = np.ones(shape)
        for axis, span in zip(self.layer.axes, box, strict=True):
            pixels *= axis.along(axis.extents(span), len(shape))
        net, weight, background = (
            np.broadcast_to(0 if each is None else each, shape).astype(np.float64).ravel()
            for each in (band.values, band.weight, band.variance)
        )
        hosts = _heaviest_neighbours(weight.reshape(shape), self._axes)
        exposure = weight / pixels.ravel()
        is_thin = (weight > 0) & (exposure < SLIVER * exposure[hosts])
        slivers = np.flatnonzero(is_thin & ~is_thin[hosts])
        slivers = slivers[_alike(slivers, hosts[slivers], net, weight, background)]

        groups = np.arange(net.size)
        groups[slivers] = hosts[slivers]
        rates = np.bincount(groups, net) / np.maximum(np.bincount(groups, weight), 1e-300)
        pooled = rates[groups] * weight
        # A group stays as it was if it is one block, or if sharing would give negative counts.
        is_left = (np.bincount(groups) == 1) | (np.bincount(groups, pooled < -background) > 0)
        return np.where(is_left[groups], net, pooled).reshape(shape)


def _heaviest_neighbours(weight: Array, axes: list[int]) -> Array:
    """For each cell, the flat index of the heaviest among itself and those that touch it."""
    best = np.arange(weight.size)
    places, flat = np.unravel_index(best, weight.shape), weight.ravel()
    for offsets in itertools.product((-1, 0, 1), repeat=len(axes)):
        moved = list(places)
        for index, offset in zip(axes, offsets, strict=True):
            moved[index] = places[index] + offset
        other = np.ravel_multi_index(moved, weight.shape, mode="clip")
        best = np.where(flat[other] > flat[best], other, best)
    return best


def _alike(slivers: Array, hosts: Array, net: Array, weight: Array, background: Array) -> Array:
    """Whether each sliver's counts are what its host's rate would give."""
    share = weight[slivers] / (weight[slivers] + weight[hosts])
    expected = share * (net[slivers] + net[hosts])
    photons = np.maximum(np.floor(np.abs(net[slivers] - expected)), 1)
    return fab(photons, np.maximum(expected, 0) + background[slivers]) < APART
