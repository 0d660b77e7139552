"""Cutting arrays into tiles that stay in cache, and tiles into pieces that are read at once.

Tiles depend on the data's shape and the settings alone, so that resources cannot change a
result. Pieces depend on the memory budget, but only decide what is read and written together.
"""

import itertools
import math
from collections.abc import Callable, Sequence

from bihaar_cli.engine.axes import Axis
from bihaar_cli.engine.plan import Level
from bihaar_cli.engine.stores import Box, shape_of

TILE_CELLS = 2**20
"""Smaller tiles leave threads waiting on Python; larger ones fall out of the cache."""
ROW_PREFERENCE = 16
"""How much longer a tile is along the last axis, where numpy's loops run."""
LEAST_BODY = 100_000
"""The cells below which separate rims cost more than they save."""
PIECE_CELLS = 2**23

Piece = tuple[Box, ...]
"""Tiles side by side along the last axis."""


def tiles_of(level: Level, uniform: Sequence[int], has_maps: bool) -> list[Box]:
    """Tiles that cover the children of `level`, in C order.

    Along the `uniform` axes only the ends of the data make weights differ. Those ends get thin
    tiles of their own, which leaves the faster even step for the rest.
    """
    rimmed = set(level.paired) & set(uniform)
    if _is_small(level, tuple(slice(0, axis.length) for axis in level.axes)):
        rimmed.clear()
    bodies = [_body(axis) if axis.index in rimmed else (0, axis.length) for axis in level.axes]
    # Maps and spectral steps each keep many more arrays alive.
    target = TILE_CELLS / level.bulk / (2 if has_maps or level.spectral_levels else 1)
    sides = _sides(level, [stop - start for start, stop in bodies], target)
    spans = []
    for axis, (start, stop), side in zip(level.axes, bodies, sides, strict=True):
        cuts = sorted({0, *range(start, stop, side), stop, axis.length})
        spans.append([slice(*ends) for ends in itertools.pairwise(cuts)])
    tiles, across = [], slice(0, level.axes[-1].length)
    for row in itertools.product(*spans[:-1]):
        is_thin = _is_small(level, (*row, across))
        tiles += [(*row, span) for span in ([across] if is_thin else spans[-1])]
    return tiles


def pieces_of(tiles: Sequence[Box], fits: Callable[[Box], bool]) -> list[Piece]:
    """Group neighbouring tiles for as long as `fits` accepts the box that they make."""
    pieces: list[Piece] = []
    for tile in tiles:
        if pieces and pieces[-1][0][:-1] == tile[:-1]:
            box = bounds((*pieces[-1], tile))
            if math.prod(shape_of(box)) <= PIECE_CELLS and fits(box):
                pieces[-1] += (tile,)
                continue
        pieces.append((tile,))
    return pieces


def bounds(piece: Piece) -> Box:
    return tuple(
        slice(first.start, last.stop) for first, last in zip(piece[0], piece[-1], strict=True)
    )


def _is_small(level: Level, box: Box) -> bool:
    return math.prod(shape_of(level.children(level.parents(box)))) * level.bulk < LEAST_BODY


def _body(axis: Axis) -> tuple[int, int]:
    """The cells whose rebuilding reads whole cells only."""
    full, read = axis.whole_cells, axis.children(axis.parents(slice(0, axis.length)))
    start = 0 if read.start >= full.start else full.start + axis.reach
    stop = axis.length if read.stop <= full.stop else (full.stop - axis.reach) // 2 * 2
    return (start, stop) if stop - start >= 4 * axis.reach else (0, axis.length)


def _sides(level: Level, lengths: list[int], target: float) -> list[int]:
    """Halve a tile until it is small: first where that needs no margin, then its longest side."""
    sides, last = list(lengths), len(lengths) - 1
    free = [index for index in range(last + 1) if index not in level.paired]
    free = [index for index in free if index or not level.spectral_levels]
    while math.prod(sides) > target:
        if loose := [index for index in free if sides[index] > 1]:
            sides[loose[0]] = -(-sides[loose[0]] // 2)
        elif long := [i for i in level.paired if sides[i] >= 4 * level.axes[i].reach]:
            index = max(long, key=lambda i: sides[i] / (ROW_PREFERENCE if i == last else 1))
            sides[index] = -(-sides[index] // 4) * 2
        else:
            break
    return sides
