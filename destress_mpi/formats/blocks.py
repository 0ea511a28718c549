"""The size of the blocks in which large arrays are read and written."""

BLOCK_CELLS = 2**19  # numbers handled at once: 4 MB of floats, which bounds memory and keeps the loops in numpy


def rows_per_block(width: int, cells: int = BLOCK_CELLS) -> int:
    """How many rows of this width fit into a block, and at least one."""
    return max(1, cells // max(width, 1))
