"""Cosine transforms of overlapping windows. One step along one axis serves every dimension.

The coefficients of an array with n axes have 2n: first the frequencies, then the windows. Sums
over a window's frequencies then run along whole rows, however small the windows are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bihaar_cli.engine.stores import Array, Box, Shape

SERIAL_PRODUCT = 2**18
"""OpenBLAS does up to this many multiplications on the calling thread alone."""
PRODUCT_ROWS = 64


@dataclass(frozen=True)
class AxisWindows:
    """Windows of `size` pixels along one axis, which start at each multiple of `step`."""

    size: int
    step: int

    @property
    def margin(self) -> int:
        return self.size - self.step

    def reach(self, span: slice) -> slice:
        """The pixels of the windows that touch `span`, which may lie beyond the data."""
        first, last = span.start // self.step, (span.stop - 1) // self.step
        return slice(first * self.step - self.margin, last * self.step + self.size)

    def cosines(self) -> Array:
        """The orthonormal DCT-II, a row for each frequency."""
        return _cosines(self.size)

    def taper(self) -> Array:
        """The say that a window has in each of its pixels. A pixel's sum to about 1."""
        if not self.margin:
            return np.ones(self.size)
        arch = np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size)
        return arch * (self.step / arch.sum())

    def analyse(self, values: Array, matrix: Array, axis: int) -> Array:
        """Apply `matrix` to each window along `axis`; its rows make a new first axis."""
        windows = sliding_window_view(values, self.size, axis % values.ndim)
        windows = np.moveaxis(windows, -1, 0)[_along(axis, slice(None, None, self.step))]
        return _product(matrix, windows)

    def synthesise(self, coefficients: Array, matrix: Array, axis: int) -> Array:
        """Undo the first axis with `matrix`, and add up the tapered windows where all overlap."""
        windows = _product(matrix.T * self.taper()[:, None], coefficients)
        overlap = self.size // self.step
        count = windows.shape[axis] - overlap + 1
        parts = windows.reshape(overlap, self.step, *windows.shape[1:])
        total = parts[-1][_along(axis, slice(0, count))]
        for shift, part in enumerate(parts[-2::-1], start=1):
            total = total + part[_along(axis, slice(shift, shift + count))]
        shape = list(total.shape[1:])
        shape[axis] *= self.step
        return np.moveaxis(total, 0, axis).reshape(shape)


@dataclass(frozen=True)
class Windows:
    """A grid of windows. Its transforms take the values in `reach(box)`, and give those in `box`.

    A box starts at a multiple of the steps. What is given back is rounded up to one as well.
    """

    axes: tuple[AxisWindows, ...]

    @property
    def pixels(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    @property
    def side(self) -> float:
        """The geometric mean of a window's sides, less those of one pixel."""
        return self.pixels ** (1 / max(sum(axis.size > 1 for axis in self.axes), 1))

    def reach(self, box: Box) -> Box:
        return tuple(axis.reach(span) for axis, span in zip(self.axes, box, strict=True))

    def coefficients_for(self, shape: Shape) -> int:
        """How many coefficients it takes to rebuild a box of `shape`."""
        return self.pixels * math.prod(
            -(-(length + axis.margin) // axis.step)
            for axis, length in zip(self.axes, shape, strict=True)
        )

    def transform(self, values: Array) -> Array:
        """The coefficients: a row for each frequency, of which the first is the constant."""
        return self._analyse(values, AxisWindows.cosines)

    def variances(self, pixel_variances: Array) -> Array:
        """The variance of each coefficient, where the pixels are independent."""
        return self._analyse(pixel_variances, lambda axis: axis.cosines() ** 2)

    def means(self, values: Array) -> Array:
        return self._analyse(values, lambda axis: np.full((1, axis.size), 1 / axis.size))[0]

    def rebuild(self, coefficients: Array) -> Array:
        """The tapered sum of the windows that have these coefficients."""
        return self._synthesise(coefficients, AxisWindows.cosines)

    def spread(self, levels: Array) -> Array:
        """The tapered sum of windows that are each flat, at these levels."""
        return self._synthesise(levels[np.newaxis], lambda axis: np.ones((1, axis.size)))

    def _analyse(self, values: Array, matrix_of: Callable[[AxisWindows], Array]) -> Array:
        for index in range(-1, -len(self.axes) - 1, -1):
            values = self.axes[index].analyse(values, matrix_of(self.axes[index]), index)
        return values.reshape(-1, *values.shape[len(self.axes) :])

    def _synthesise(self, values: Array, matrix_of: Callable[[AxisWindows], Array]) -> Array:
        matrices = [matrix_of(axis) for axis in self.axes]
        values = values.reshape(*map(len, matrices), *values.shape[1:])
        for index in range(-len(self.axes), 0):
            values = self.axes[index].synthesise(values, matrices[index], index)
        return values


@cache
def _cosines(size: int) -> Array:
    rows = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return rows / np.sqrt((rows**2).sum(axis=1, keepdims=True))


def _along(axis: int, span: slice) -> tuple[object, ...]:
    """An index that takes `span` along a negative `axis`."""
    return (..., span, *[slice(None)] * (-axis - 1))


def _product(matrix: Array, values: Array) -> Array:
    """`matrix` times the first axis of `values`.

    BLAS gets it in parts too small for its own threads, which would take cores beyond --jobs
    and could change the rounding.
    """
    if matrix.size == 1:
        return values
    matrix = matrix.astype(values.dtype)
    columns = np.ascontiguousarray(values).reshape(len(values), -1)
    product = np.empty((len(matrix), columns.shape[1]), values.dtype)
    for start in range(0, len(matrix), PRODUCT_ROWS):
        rows, outcome = matrix[start : start + PRODUCT_ROWS], product[start : start + PRODUCT_ROWS]
        width = SERIAL_PRODUCT // rows.size
        # Products with a vector go to other routines, which start their threads sooner.
        done = columns.shape[1] // width * width if min(rows.shape) > 1 else 0
        if done:
            np.matmul(rows, _parts(columns[:, :done], width), out=_parts(outcome[:, :done], width))
        np.einsum("ij,jk->ik", rows, columns[:, done:], out=outcome[:, done:])
    return product.reshape(len(matrix), *values.shape[1:])


def _parts(columns: Array, width: int) -> Array:
    return columns.reshape(len(columns), -1, width).swapaxes(0, 1)
