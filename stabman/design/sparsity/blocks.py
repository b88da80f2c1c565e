"""The ways to say which entries of a gain form a link."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ...checks import Array, MatrixLike
from ...errors import InputError

#: Sizes of rows and columns, or an array of labels.
Blocks: TypeAlias = MatrixLike | tuple[Sequence[int], Sequence[int]]


def as_block_labels(blocks: Any, shape: tuple[int, ...]) -> Array:
    """For each entry of the gain, the number of its block, from 0 up."""
    if blocks is None:
        return np.arange(shape[0] * shape[1]).reshape(shape)
    labels = _integers(blocks)
    if isinstance(blocks, list | tuple) and len(blocks) == 2:
        grids = [[_integers(side) for side in blocks]]
    else:
        grids = []
    if labels is not None and labels.ndim == 2 and labels.shape[1] == 2:
        grids.insert(len(grids) if isinstance(blocks, tuple) else 0, list(labels.T))
    if not (isinstance(blocks, np.ndarray) and blocks.shape == shape):
        for sides in grids:
            sizes = [side.ravel() for side in sides if side is not None and (side >= 0).all()]
            if tuple(side.sum() for side in sizes) == shape:
                rows, columns = (np.repeat(np.arange(len(side)), side) for side in sizes)
                labels = rows[:, None] * len(sizes[1]) + columns
                break
    if labels is None or labels.shape != shape:
        raise InputError(
            f"blocks must be (row_sizes, column_sizes) or (rows, columns) pairs that add up to {shape}, "
            "or an integer array of that shape"
        )
    return np.unique(labels, return_inverse=True)[1].reshape(shape)


def _integers(value: Any) -> Array | None:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        return None
    if np.isfinite(array).all() and (array == array.round()).all():
        return array.astype(int)
    return None
