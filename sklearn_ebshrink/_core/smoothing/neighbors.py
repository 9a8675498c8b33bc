"""Finding which kernels reach which points, without comparing all pairs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows
from ..utils.arrays import Array, Indices
from ..utils.blocks import slices

# A point with at most this many boxes at its sigma gets a window of its own.
_MAX_WINDOW = 512
# With fewer boxes in all, windows save too little to pay for the sorting.
_LEAST_BOXES_FOR_WINDOWS = 8 * _MAX_WINDOW
# Most pairs in a group over twice as wide as its boxes are out of reach, so it is split further.
_WIDE_EXTENT, _WIDE_GROUP_DIVISOR = 2, 8


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rectangles in the plane. Both arrays have a line for `x` and a line for sigma."""

    low: Array
    high: Array


def nearby_blocks(points: Rows, boxes: Boxes, max_pairs: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield groups of points with the boxes that may hold them, halving groups that are too big."""
    pending = [(np.arange(len(points)), np.arange(boxes.low.shape[1]))]
    while pending:
        group, near = pending.pop()
        coordinates = np.array([points.x[group], points.sigma[group]])
        low, high = coordinates.min(axis=1), coordinates.max(axis=1)
        box_low, box_high = boxes.low.take(near, axis=1), boxes.high.take(near, axis=1)
        overlap = ((box_high >= low[:, None]) & (box_low <= high[:, None])).all(axis=0)
        near = near[overlap]
        if len(near) == 0:
            continue
        pairs = len(group) * len(near)
        box_size = (box_high - box_low).mean(axis=1, where=overlap)
        extent = (high - low) / np.maximum(box_size, np.spacing(high - low))
        divisor = 1 if extent.max() < _WIDE_EXTENT else _WIDE_GROUP_DIVISOR
        if len(group) == 1 or pairs <= max_pairs // divisor:
            yield group, near
            continue
        half = len(group) // 2
        order = np.argpartition(coordinates[extent.argmax()], half)
        pending += [(group[order[:half]], near), (group[order[half:]], near)]


def pair_blocks(points: Rows, boxes: Boxes, max_pairs: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield groups of points, with one line of boxes for all of them or a line for each.

    Where sigma is spread thinly, neighbouring points share few boxes. Each then gets its own
    window on the boxes, sorted by sigma.
    """
    rest = np.arange(len(points))
    if boxes.low.shape[1] > _LEAST_BOXES_FOR_WINDOWS:
        order = np.argsort(boxes.low[1], kind="stable")
        start = np.maximum.accumulate(boxes.high[1, order]).searchsorted(points.sigma)
        size = boxes.low[1, order].searchsorted(points.sigma, side="right") - start
        rest, few = (
            np.flatnonzero(size > _MAX_WINDOW),
            np.flatnonzero((size > 0) & (size <= _MAX_WINDOW)),
        )
        # Points with windows of like size share a block, padded to the widest.
        few = few[np.argsort(size[few])]
        for group in (
            few[block] for block in slices(len(few), max_pairs // _MAX_WINDOW) if len(few)
        ):
            width = size[group[-1]]
            yield (
                group,
                order[np.minimum(start[group, None], len(order) - width) + np.arange(width)],
            )
    if len(rest):
        for group, near in nearby_blocks(points[rest], boxes, max_pairs):
            yield rest[group], near[np.newaxis]
