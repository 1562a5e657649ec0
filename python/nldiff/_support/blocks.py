"""Cuts a field into blocks of rows, for work that must not copy the whole of it."""

import math
from collections.abc import Iterator

_BLOCK_CELLS = 2**18


def row_blocks(shape: tuple[int, ...], cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Ranges along axis 0 that cover it, each so small that a copy of it costs little memory."""
    step = max(cells // math.prod(shape[1:]), 1)
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))
