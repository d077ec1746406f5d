"""Batches of programs over a table: their values, confusion matrices and squared errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flea.language.formula import Formula
from flea_worker.engine.code import compile_with_names
from flea_worker.engine.interpreter import Stack, run_block, shared_address
from flea_worker.engine.jit import bare_kernel, subroutine
from flea_worker.engine.lanes import (
    LANES,
    VECTOR_BYTES,
    Lanes,
    address_of,
    claim,
    first_lanes,
    lanewise,
    load,
    move_bytes,
    splat,
    store,
    times_plus,
    total,
)
from flea_worker.engine.operators import add, clip, multiply, nan_unless_finite, subtract
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.sharing import Batch, share
from flea_worker.engine.table import BLOCK_ROWS, Floats, Table, aligned_zeros, make_table
from flea_worker.engine.thread_pool import ThreadPool, own_thread

Doubles = NDArray[np.float64]

_BELOW_EVERY_EDGE = -3e38
_PACKED = 2 * BLOCK_ROWS  # more than any count in a block


@subroutine
def run_table_block(code: Ints, first: int, last: int, table: Table, block: int, stack: Stack) -> Any:
    """Returns the result's address and step, the block's offset in bytes, and its number of vectors."""
    offset, vectors = 4 * table.blocks[block, 0], (table.blocks[block, 1] + LANES - 1) // LANES
    inputs = address_of(table.columns) + offset
    address, step = run_block(code, first, last, inputs, 4 * table.columns.shape[1], vectors, stack)
    return address, step, offset, vectors


@subroutine
def run_shared(batch: Batch, inputs: int, input_bytes: int, vectors: int, stack: Stack) -> None:
    """Compute the batch's common parts, on rows given as to `run_block`."""
    code, starts = batch.programs
    for row in range(batch.shared):
        address, _ = run_block(code, starts[row], starts[row + 1], inputs, input_bytes, vectors, stack)
        move_bytes(shared_address(stack, row), address, vectors * VECTOR_BYTES)


@bare_kernel
def _values(programs: Ragged, table: Table, out: Floats, counter: Ints, stack: Stack) -> None:
    while True:
        program = claim(counter)
        if program >= len(out):
            return
        first, last = programs.starts[program], programs.starts[program + 1]
        row = address_of(out) + 4 * program * out.shape[1]
        for block in range(len(table.blocks)):
            address, step, offset, vectors = run_table_block(
                programs.values, first, last, table, block, stack
            )
            for i in range(vectors):
                value = load(address + i * step)
                store(row + offset + i * VECTOR_BYTES, nan_unless_finite(value, value))


def values(programs: Ragged, table: Table, thread_pool: ThreadPool) -> Floats:
    """[program, row], with NaN wherever a step overflowed. No program may be empty."""
    out = aligned_zeros(programs.rows, table.columns.shape[1])
    thread_pool.run(_values, programs, table, out)
    return table.restore(out)


def run_formulas(formulas: Sequence[Formula], inputs: Mapping[str, NDArray[Any]], rows: int) -> Floats:
    """[formula, row], on named columns."""
    programs, names = compile_with_names(formulas)
    table = make_table([inputs[name] for name in names], rows)
    out = aligned_zeros(len(formulas), table.columns.shape[1])
    own_thread().run(_values, programs, table, out)
    return out[:, :rows]


def run_formula(formula: Formula, inputs: Mapping[str, NDArray[Any]], rows: int) -> Doubles:
    result: Doubles = run_formulas([formula], inputs, rows)[0].astype(np.float64)
    return result


@lanewise
def _count_if_at_least(count: Lanes, x: Lanes, edge: Lanes) -> Lanes:
    return x.where(">=", edge, count + 1.0, count)


@subroutine
def _count(address: int, step: int, rows: int, edges: Floats) -> tuple[float, float, float]:
    """How many values reach edges 0 and 1, 2 and 3, and 4 and 5. The first is NaN if any is not finite.

    Two counts fit one float32 exactly, which halves the sums across lanes.
    """
    e0, e1, e2, e3, e4, e5 = edges[0], edges[1], edges[2], edges[3], edges[4], edges[5]
    c0 = c1 = c2 = c3 = c4 = c5 = splat(0.0)
    last = (rows - 1) // LANES
    x = load(address + last * step)
    spoilt, x = nan_unless_finite(x, 0.0), first_lanes(x, rows - last * LANES, _BELOW_EVERY_EDGE)
    for i in range(last + 1):  # the last vector first, which keeps its mask out of the loop
        c0, c1 = _count_if_at_least(c0, x, e0), _count_if_at_least(c1, x, e1)
        c2, c3 = _count_if_at_least(c2, x, e2), _count_if_at_least(c3, x, e3)
        c4, c5 = _count_if_at_least(c4, x, e4), _count_if_at_least(c5, x, e5)
        x = load(address + i * step)
        spoilt = nan_unless_finite(x, spoilt)
    first = total(times_plus(c1, _PACKED, add(c0, spoilt)))
    return first, total(times_plus(c3, _PACKED, c2)), total(times_plus(c5, _PACKED, c4))


@bare_kernel
def _crossings(
    batch: Batch, table: Table, edges: Floats, out: Floats, invalid: Ints, counter: Ints, stack: Stack
) -> None:
    """`out[block, program]` gets what `_count` says, unless the program is `invalid`."""
    (code, starts), blocks, input_bytes = batch.programs, table.blocks, 4 * table.columns.shape[1]
    while True:
        run = claim(counter)
        if run >= len(table.runs):
            return
        first, end = table.runs[run, 0], table.runs[run, 1]
        inputs = address_of(table.columns) + 4 * blocks[first, 0]
        vectors = (blocks[end - 1, 0] + blocks[end - 1, 1] - blocks[first, 0] + LANES - 1) // LANES
        run_shared(batch, inputs, input_bytes, vectors, stack)
        for program in range(len(invalid)):
            if invalid[program]:
                continue
            row = batch.shared + program
            address, step = run_block(code, starts[row], starts[row + 1], inputs, input_bytes, vectors, stack)
            for block in range(first, end):
                skipped = (blocks[block, 0] - blocks[first, 0]) // LANES
                counts = _count(address + skipped * step, step, blocks[block, 1], edges)
                out[block, program, 0], out[block, program, 1], out[block, program, 2] = counts
                if np.isnan(counts[0]):
                    invalid[program] = 1


@bare_kernel
def _tally(crossings: Floats, blocks: Ints, invalid: Ints, out: Doubles) -> None:
    for program in range(len(out)):
        for block in range(len(blocks)):
            above, group = blocks[block, 1], blocks[block, 2]
            if invalid[program]:
                out[program, group, 0] = np.nan
                continue
            for edge in range(6):
                both = np.uint32(crossings[block, program, edge // 2])
                reached = np.int64(both // _PACKED if edge % 2 else both % _PACKED)
                out[program, group, edge] += above - reached
                above = reached
            out[program, group, 6] += above


def confusions(programs: Ragged, table: Table, edges: Floats, thread_pool: ThreadPool) -> Doubles:
    """[program, true class, forecast class] for a table grouped by true class; NaN in an invalid one's.

    With the rows grouped, counting how many values reach each of the six edges is all it takes.
    """
    batch = share(programs.values, programs.starts[:-1], programs.starts[1:])
    crossings = np.empty((len(table.blocks), programs.rows, len(edges) // 2), np.float32)
    invalid, out = (
        np.zeros(programs.rows, np.int64),
        np.zeros((programs.rows, len(edges) + 1, len(edges) + 1)),
    )
    thread_pool.run(_crossings, batch, table, edges, crossings, invalid)
    _tally(crossings, table.blocks, invalid, out)
    return out


@bare_kernel
def _squared_errors(
    programs: Ragged,
    table: Table,
    target: Floats,
    weight: Floats,
    bounds: tuple[float, float],
    out: Doubles,
    counter: Ints,
    stack: Stack,
) -> None:
    while True:
        program = claim(counter)
        if program >= len(out):
            return
        first, last = programs.starts[program], programs.starts[program + 1]
        for block in range(len(table.blocks)):
            address, step, offset, vectors = run_table_block(
                programs.values, first, last, table, block, stack
            )
            targets, weights = address_of(target) + offset, address_of(weight) + offset
            sums = splat(0.0)
            for i in range(vectors):
                x = load(address + i * step)
                error = nan_unless_finite(
                    x, subtract(clip(x, bounds[0], bounds[1]), load(targets + i * VECTOR_BYTES))
                )
                sums = times_plus(multiply(error, error), load(weights + i * VECTOR_BYTES), sums)
            out[program] += total(sums)
            if not np.isfinite(out[program]):
                break


def squared_errors(
    programs: Ragged,
    table: Table,
    target: Floats,
    weight: Floats,
    bounds: tuple[float, float],
    thread_pool: ThreadPool,
) -> Doubles:
    """Each program's weighted sum of squared errors, after clipping to `bounds`; not finite if invalid.

    `target` and `weight` are in the table's order, and `weight` is 0 in the padding.
    """
    out = np.zeros(programs.rows)
    thread_pool.run(
        _squared_errors, programs, table, target, weight, (float(bounds[0]), float(bounds[1])), out
    )
    return out
