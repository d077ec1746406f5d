"""Batches of programs over a table: their values, confusion matrices and squared errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flea.language.formula import Formula, input_names
from flea_worker.engine.code import compile_formulas
from flea_worker.engine.interpreter import Stack, run_block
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
    splat,
    store,
    times_plus,
    total,
)
from flea_worker.engine.operators import clip, multiply, nan_unless_finite, subtract
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.table import Floats, Table, aligned_zeros, make_table
from flea_worker.engine.thread_pool import ThreadPool

Doubles = NDArray[np.float64]

_BELOW_EVERY_EDGE = -3e38


@subroutine
def run_table_block(code: Ints, first: int, last: int, table: Table, block: int, stack: Stack) -> Any:
    """Returns the result's address and step, the block's offset in bytes, and its number of vectors."""
    offset, vectors = 4 * table.blocks[block, 0], (table.blocks[block, 1] + LANES - 1) // LANES
    inputs = address_of(table.columns) + offset
    address, step = run_block(code, first, last, inputs, 4 * table.columns.shape[1], vectors, stack)
    return address, step, offset, vectors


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
    names = list(dict.fromkeys(name for formula in formulas for name in input_names(formula)))
    table = make_table([inputs[name] for name in names], rows)
    out = aligned_zeros(len(formulas), table.columns.shape[1])
    ThreadPool().run(_values, compile_formulas(formulas, names), table, out)
    return out[:, :rows]


def run_formula(formula: Formula, inputs: Mapping[str, NDArray[Any]], rows: int) -> Doubles:
    result: Doubles = run_formulas([formula], inputs, rows)[0].astype(np.float64)
    return result


@lanewise
def _count_if_at_least(count: Lanes, x: Lanes, edge: Lanes) -> Lanes:
    return x.where(">=", edge, count + 1.0, count)


@bare_kernel
def _crossings(
    programs: Ragged, table: Table, edges: Floats, out: Doubles, counter: Ints, stack: Stack
) -> None:
    """out[program, group, k] counts the group's rows whose value reaches edge k."""
    e0, e1, e2, e3, e4, e5 = edges[0], edges[1], edges[2], edges[3], edges[4], edges[5]
    while True:
        program = claim(counter)
        if program >= len(out):
            return
        first, last = programs.starts[program], programs.starts[program + 1]
        for block in range(len(table.blocks)):
            address, step, _, vectors = run_table_block(programs.values, first, last, table, block, stack)
            rows, group = table.blocks[block, 1], table.blocks[block, 2]
            c0 = c1 = c2 = c3 = c4 = c5 = splat(0.0)
            for i in range(vectors):
                x = load(address + i * step)
                c0 = nan_unless_finite(x, c0)
                if i == vectors - 1:
                    x = first_lanes(x, rows - i * LANES, _BELOW_EVERY_EDGE)
                c0, c1 = _count_if_at_least(c0, x, e0), _count_if_at_least(c1, x, e1)
                c2, c3 = _count_if_at_least(c2, x, e2), _count_if_at_least(c3, x, e3)
                c4, c5 = _count_if_at_least(c4, x, e4), _count_if_at_least(c5, x, e5)
            for edge, count in enumerate((total(c0), total(c1), total(c2), total(c3), total(c4), total(c5))):
                out[program, group, edge + 1] += count
            out[program, group, 0] += rows
            if np.isnan(out[program, group, 1]):
                break


def confusions(programs: Ragged, table: Table, edges: Floats, thread_pool: ThreadPool) -> Doubles:
    """[program, true class, forecast class] for a table grouped by true class; NaN in an invalid one's.

    With the rows grouped, counting how many values reach each of the six edges is all it takes.
    """
    reached = np.zeros((programs.rows, len(edges) + 1, len(edges) + 2))
    thread_pool.run(_crossings, programs, table, edges, reached)
    return reached[:, :, :-1] - reached[:, :, 1:]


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
