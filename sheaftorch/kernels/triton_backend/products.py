"""The two primitives.

Equal blocks are cut into tiles whose rows share each load of the signal. Ragged blocks are taken a
row or an entry at a time, each finding its block by bisection: nothing is padded or grouped, and a
huge block is spread over as many programs as its size deserves.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from ..pattern import Pattern
from .launch import ADD, MAX, TILE, accumulator, launch, search, side, tiles


@triton.jit(do_not_specialize=["items", "num_rows"])
def block_rows(
    out, values, x, z, w, gain, row_ptr, col, slot, row_offset, col_offset, value_offset,
    items, num_rows, channels, scale: tl.float64, shift: tl.float64, z_scale: tl.float64,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr, SUM: tl.constexpr,
    ITEMS: tl.constexpr, BLOCKS: tl.constexpr, TALL: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """An item is `TALL` rows of a block row, which it walks `BLOCKS` blocks at a time.

    Axes are `[item, block, row, channel]`.
    """
    program = tl.program_id(0).to(tl.int64)
    strips = (channels + (LANES - 1)) // LANES
    wanted = program // strips * ITEMS + tl.arange(0, ITEMS)[:, None, None, None]
    channel = program % strips * LANES + tl.arange(0, LANES)[None, None, None, :]
    item = tl.minimum(wanted, items - 1)
    if row_offset is None:
        bands: tl.constexpr = (HEIGHT + TALL - 1) // TALL
        node = item // bands
        top, height = node * HEIGHT, HEIGHT
        row = item % bands * TALL + tl.arange(0, TALL)[None, None, :, None]
    else:
        node = search(row_offset, num_rows, item)
        top = tl.load(row_offset + node)
        height, row = tl.load(row_offset + node + 1) - top, item - top
    first, end = tl.load(row_ptr + node), tl.load(row_ptr + node + 1)
    is_row, is_channel = row < height, channel < channels

    sums = tl.full((ITEMS, BLOCKS, TALL, LANES), 0, SUM)
    first += tl.arange(0, BLOCKS)[None, :, None, None]
    for step in range(0, tl.reduce(end - first, None, MAX), BLOCKS):
        block = first + step
        is_block = block < end
        other = tl.load(col + block, is_block, 0)
        if slot is not None:
            block = tl.load(slot + block, is_block, 0)
        if row_offset is None:
            left, width, widest = other * WIDTH, WIDTH, WIDTH
            entry = values + block * (HEIGHT * WIDTH)
        else:
            left = tl.load(col_offset + other, is_block, 0)
            width = tl.load(col_offset + other + 1, is_block, 0) - left
            widest = tl.reduce(width, None, MAX)
            entry = values + tl.load(value_offset + block, is_block, 0)
        entry += row * width if slot is None else row
        signal = x + left * channels + channel
        for j in range(widest):
            live = is_block if row_offset is None else j < width
            factor = tl.load(entry, live & is_row, 0).to(SUM)
            sums += factor * tl.load(signal, live & is_channel, 0).to(SUM)
            entry += 1 if slot is None else height
            signal += channels

    at, live = (top + row) * channels + channel, (wanted < items) & is_row & is_channel
    total = tl.reduce(sums, 1, ADD, keep_dims=True) * tl.full((1,), scale, SUM)
    if shift != 0:
        total += tl.load(x + at, live, 0).to(SUM) * tl.full((1,), shift, SUM)
    if z is not None:
        total += tl.load(z + at, live, 0).to(SUM) * tl.full((1,), z_scale, SUM)
    if gain is not None:
        total += tl.load(w + at, live, 0).to(SUM) * tl.load(gain + channel, is_channel, 0).to(SUM)
    tl.store(out + at, total.to(out.dtype.element_ty), live)


@triton.jit(do_not_specialize=["items", "num_blocks", "accumulate"])
def block_outers(
    out, g, x, row, col, row_offset, col_offset, value_offset,
    items, num_blocks, channels, scale: tl.float64, accumulate,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr, SUM: tl.constexpr,
    ITEMS: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """An item is `TALL` by `WIDE` entries of a block. Axes are `[item, row, column, channel]`."""
    wanted = tl.program_id(0).to(tl.int64) * ITEMS + tl.arange(0, ITEMS)[:, None, None, None]
    item = tl.minimum(wanted, items - 1)
    if row_offset is None:
        bands: tl.constexpr = (HEIGHT + TALL - 1) // TALL
        strips: tl.constexpr = (WIDTH + WIDE - 1) // WIDE
        block = item // (bands * strips)
        i = item // strips % bands * TALL + tl.arange(0, TALL)[None, :, None, None]
        j = item % strips * WIDE + tl.arange(0, WIDE)[None, None, :, None]
        top, left = tl.load(row + block) * HEIGHT, tl.load(col + block) * WIDTH
        at = (block * HEIGHT + i) * WIDTH + j
        is_row, is_col = (wanted < items) & (i < HEIGHT), j < WIDTH
    else:
        block = search(value_offset, num_blocks, item)
        other = tl.load(col + block)
        top, left = tl.load(row_offset + tl.load(row + block)), tl.load(col_offset + other)
        width = tl.load(col_offset + other + 1) - left
        within = item - tl.load(value_offset + block)
        at, i, j = item, within // width, within % width
        is_row, is_col = wanted < items, wanted < items

    lane = tl.arange(0, LANES)[None, None, None, :].to(tl.int64)
    g_rows, x_rows = g + (top + i) * channels, x + (left + j) * channels
    sums = tl.full((ITEMS, TALL, WIDE, LANES), 0, SUM)
    for start in range(0, channels, LANES):
        channel = lane + start
        is_channel = channel < channels
        factor = tl.load(g_rows + channel, is_row & is_channel, 0).to(SUM)
        sums += factor * tl.load(x_rows + channel, is_col & is_channel, 0).to(SUM)

    live = is_row & is_col
    total = tl.reduce(sums, 3, ADD, keep_dims=True) * tl.full((1,), scale, SUM)
    if accumulate != 0:
        total += tl.load(out + at, live, 0).to(SUM)
    tl.store(out + at, total.to(out.dtype.element_ty), live)


def product(
    pattern: Pattern,
    values: Tensor,
    x: Tensor,
    out: Tensor,
    scale: float = 1.0,
    shift: float = 0.0,
    z: Tensor | None = None,
    z_scale: float = 1.0,
    w: Tensor | None = None,
    gain: Tensor | None = None,
) -> None:
    if out.numel() == 0:
        return
    channels = x.shape[1]
    tall = 1 if pattern.ragged else side(pattern.height, 8)
    items = pattern.out_dim if pattern.ragged else pattern.num_rows * tiles(pattern.height, tall)
    lanes = side(channels, 32)
    # Two sizes only, since each one compiles: block-diagonal matrices, and all others.
    blocks = 1 if len(pattern.col) <= pattern.num_rows else 4
    per_program = min(TILE // (blocks * tall * lanes), 128)
    launch(
        block_rows,
        tiles(items, per_program) * tiles(channels, lanes),
        *(out, values, x, z, *((None, None) if w is None or gain is None else (w, gain))),
        *(pattern.row_ptr, pattern.col, pattern.slot),
        *(pattern.row_offset, pattern.col_offset, pattern.value_offset),
        *(items, pattern.num_rows, channels, float(scale), float(shift), float(z_scale)),
        *(pattern.height, pattern.width, accumulator(x), per_program, blocks, tall, lanes),
    )


def outer(
    pattern: Pattern, g: Tensor, x: Tensor, out: Tensor, scale: float, accumulate: bool
) -> None:
    if out.numel() == 0:
        return
    tall, wide, items = 1, 1, pattern.num_values
    if not pattern.ragged:
        tall, wide = side(pattern.height, 8), side(pattern.width, 8)
        items = len(pattern.col) * tiles(pattern.height, tall) * tiles(pattern.width, wide)
    lanes = side(x.shape[1], 16)
    per_program = min(TILE // (tall * wide * lanes), 256)
    launch(
        block_outers,
        tiles(items, per_program),
        *(out, g, x, pattern.row, pattern.col),
        *(pattern.row_offset, pattern.col_offset, pattern.value_offset),
        *(items, len(pattern.col), x.shape[1], float(scale), int(accumulate)),
        *(pattern.height, pattern.width, accumulator(x), per_program, tall, wide, lanes),
    )
