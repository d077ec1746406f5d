"""Batches of programs over a table: their values and squared errors."""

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
    address_of,
    claim,
    load,
    move_bytes,
    splat,
    store,
    times_plus,
    total,
)
from flea_worker.engine.operators import clip, multiply, nan_unless_finite, subtract
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.sharing import Batch
from flea_worker.engine.table import Floats, Table, aligned_zeros, make_table
from flea_worker.engine.thread_pool import ThreadPool, own_thread

Doubles = NDArray[np.float64]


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
