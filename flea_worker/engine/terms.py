"""Sums of weighted terms: splitting them, and caching the terms' values and their Gram matrix.

An offspring shares all but a term or two with its parents. So each term is evaluated once and each pair of
terms multiplied once, and fitting a formula is mostly a small system of equations. A cached value is the
very value that a fresh evaluation would give, so no result depends on what the cache holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flea_worker.engine.code import ADD, FIRST_BINARY, FIRST_UNARY, MULTIPLY, OPCODE_MASK, WEIGHT
from flea_worker.engine.evaluation import Doubles, run_table_block
from flea_worker.engine.interpreter import Stack
from flea_worker.engine.jit import bare_kernel, kernel, subroutine
from flea_worker.engine.lanes import (
    LANES,
    VECTOR_BYTES,
    address_of,
    claim,
    load,
    splat,
    store,
    times_plus,
    total,
)
from flea_worker.engine.operators import add, multiply
from flea_worker.engine.ragged import Ints, Ragged, hash_span
from flea_worker.engine.table import Floats, Table, aligned_zeros
from flea_worker.engine.thread_pool import ThreadPool

TARGET_SLOT, ONE_SLOT = 0, 1  # never evicted
_CACHE_BYTES = 256 * 2**20
_MAX_SLOTS = 390  # not a power of two, which would cause CPU cache conflicts in `products`
_UNKNOWN = np.inf


class Terms(NamedTuple):
    """Program p is the sum of parts `starts[p]` up to `starts[p + 1]`."""

    spans: Ints  # [part, (first, last, weighted)]: its code, which is empty for a bare weight
    starts: Ints


@kernel
def _split(programs: Ragged) -> tuple[Ints, Ints]:
    code = programs.values
    spans = np.empty((len(code), 3), np.int64)
    starts = np.empty(len(programs.starts), np.int64)
    firsts = np.empty(len(code), np.int64)  # where the subtree that ends at each token begins
    pending = np.empty(len(code) + 1, np.int64)
    count = starts[0] = 0
    for program in range(len(starts) - 1):
        for at in range(programs.starts[program], programs.starts[program + 1]):
            opcode = code[at] & OPCODE_MASK
            if opcode < FIRST_BINARY:
                firsts[at] = at
            else:
                firsts[at] = firsts[at - 1] if opcode >= FIRST_UNARY else firsts[firsts[at - 1] - 1]
        top = 0 if programs.starts[program + 1] > programs.starts[program] else -1
        pending[0] = programs.starts[program + 1] - 1
        while top >= 0:
            root = pending[top]
            first, last, weighted = firsts[root], root + 1, 0
            if code[root] == ADD:
                pending[top], pending[top + 1] = root - 1, firsts[root - 1] - 1
                top += 1
                continue
            if code[root] == WEIGHT:
                first, weighted = last, 1
            elif code[root] == MULTIPLY and code[first] == WEIGHT:
                first, last, weighted = first + 1, root, 1
            spans[count, 0], spans[count, 1], spans[count, 2] = first, last, weighted
            count, top = count + 1, top - 1
        starts[program + 1] = count
    return spans[:count], starts


def split(programs: Ragged) -> Terms:
    """The weighted parts come in the order of the formula's weights."""
    return Terms(*_split(programs))


class _Slots(NamedTuple):
    columns: Floats  # [slot, position]: a term's values, times the root of each row's weight
    products: Doubles  # [slot, slot]
    means: Doubles  # [slot, group]: a term's mean over each group of the probe's rows
    keys: Ints  # the hash of each slot's term
    stamps: Ints  # the batch that last used each slot; 0 if it is free


@subroutine
def _place_of(index: Ints, keys: Ints, key: int) -> int:
    place = key & (len(index) - 1)
    while index[place] >= 0 and keys[index[place]] != key:
        place = (place + 1) & (len(index) - 1)
    return place


@kernel
def _assign(
    code: Ints, terms: Terms, program: int, slots: _Slots, stamp: int, oldest: Ints, slot_of: Ints
) -> tuple[int, Ints, Ints]:
    """Give the parts of as many programs as fit a slot each, from `program` on.

    Returns the first program left out, the terms to evaluate as (first, last, slot), and the pairs of slots
    to multiply.
    """
    size, keys, stamps, products = len(slots.keys), slots.keys, slots.stamps, slots.products
    index = np.empty(1 << 13, np.int64)
    for place in range(len(index)):
        index[place] = -1
    for slot in range(ONE_SLOT + 1, size):
        if stamps[slot]:
            index[_place_of(index, keys, keys[slot])] = slot
    fresh, pairs = np.empty((size, 3), np.int64), np.empty((size * (size + 1) // 2, 2), np.int64)
    fresh_count = pair_count = evicted = 0
    in_use = ONE_SLOT + 1
    while program < len(terms.starts) - 1:
        first, last = terms.starts[program], terms.starts[program + 1]
        if in_use + last - first > size:
            break
        for part in range(first, last):
            slot = ONE_SLOT
            if terms.spans[part, 0] < terms.spans[part, 1]:
                key = hash_span(code, terms.spans[part, 0], terms.spans[part, 1])
                place = _place_of(index, keys, key)
                if index[place] < 0:
                    while stamps[oldest[evicted]] == stamp:
                        evicted += 1
                    index[place] = slot = oldest[evicted]
                    keys[slot], fresh[fresh_count, 2] = key, slot
                    fresh[fresh_count, 0], fresh[fresh_count, 1] = terms.spans[part, 0], terms.spans[part, 1]
                    fresh_count += 1
                    for other in range(size):
                        products[slot, other] = products[other, slot] = _UNKNOWN
                slot = index[place]
                in_use += stamps[slot] != stamp
                stamps[slot] = stamp
            slot_of[part] = slot
        for part in range(first, last):
            slot = slot_of[part]
            for earlier in range(first - 1, part + 1):
                other = slot_of[earlier] if earlier >= first else TARGET_SLOT
                if products[slot, other] == _UNKNOWN:
                    products[slot, other] = products[other, slot] = 0.0
                    pairs[pair_count, 0], pairs[pair_count, 1] = slot, other
                    pair_count += 1
        program += 1
    return program, fresh[:fresh_count], pairs[:pair_count]


@subroutine
def _product(x: int, y: int, vectors: int) -> float:
    even = odd = splat(0.0)
    for at in range(0, (vectors - 1) * VECTOR_BYTES, 2 * VECTOR_BYTES):
        even = times_plus(load(x + at), load(y + at), even)
        odd = times_plus(load(x + at + VECTOR_BYTES), load(y + at + VECTOR_BYTES), odd)
    if vectors % 2:
        even = times_plus(
            load(x + (vectors - 1) * VECTOR_BYTES), load(y + (vectors - 1) * VECTOR_BYTES), even
        )
    product: float = total(add(even, odd))
    return product


@subroutine
def _average(code: Ints, fresh: Ints, probe: Table, block: int, means: Doubles, stack: Stack) -> None:
    for term in range(len(fresh)):
        address, step, offset, vectors = run_table_block(
            code, fresh[term, 0], fresh[term, 1], probe, block, stack
        )
        sums, real = splat(0.0), address_of(probe.real) + offset
        for i in range(vectors):
            sums = times_plus(load(address + i * step), load(real + i * VECTOR_BYTES), sums)
        means[fresh[term, 2], probe.blocks[block, 2]] = total(sums) / probe.blocks[block, 1]


@bare_kernel
def _fill(
    code: Ints,
    fresh: Ints,
    pairs: Ints,
    table: Table,
    probe: Table,
    slots: _Slots,
    partial: Floats,
    counter: Ints,
    stack: Stack,
) -> None:
    """Block by block, so that a block of every term in use stays in the processor's cache, however long the
    record. `partial[block, pair]` gets each product's share."""
    slot_bytes = 4 * slots.columns.shape[1]
    while True:
        block = claim(counter)
        if block >= len(table.blocks) + len(probe.blocks):
            return
        if block >= len(table.blocks):
            _average(code, fresh, probe, block - len(table.blocks), slots.means, stack)
            continue
        memory = address_of(slots.columns) + 4 * table.blocks[block, 0]
        roots, vectors = memory + ONE_SLOT * slot_bytes, (table.blocks[block, 1] + LANES - 1) // LANES
        for term in range(len(fresh)):
            address, step, _, _ = run_table_block(code, fresh[term, 0], fresh[term, 1], table, block, stack)
            column = memory + fresh[term, 2] * slot_bytes
            for i in range(vectors):
                store(
                    column + i * VECTOR_BYTES,
                    multiply(load(address + i * step), load(roots + i * VECTOR_BYTES)),
                )
        for pair in range(len(pairs)):
            x, y = memory + pairs[pair, 0] * slot_bytes, memory + pairs[pair, 1] * slot_bytes
            partial[block, pair] = _product(x, y, vectors)


@kernel
def _add_up(partial: Floats, pairs: Ints, products: Doubles) -> None:
    """In the blocks' order, whichever thread did each."""
    sums = np.zeros(len(pairs))
    for block in range(len(partial)):
        for pair in range(len(pairs)):
            sums[pair] += partial[block, pair]
    for pair, product in enumerate(sums):
        x, y = pairs[pair, 0], pairs[pair, 1]
        products[x, y] = products[y, x] = product if np.isfinite(product) else np.nan


class TermCache:
    """Inner products of terms with each other and with the target, over a table's weighted rows."""

    def __init__(
        self,
        table: Table,
        target: Floats,
        probe: Table,
        most_parts: int,
        thread_pool: ThreadPool,
        range_of: Callable[[Ints], tuple[float, float]] | None = None,
    ) -> None:
        """`probe` has further rows, in groups of one block each, over which terms are only averaged.

        `range_of` gives the least and the greatest weight that a term may have, from its code.
        """
        self._table, self._probe, self._thread_pool = table, probe, thread_pool
        width = table.columns.shape[1]
        size = max(min(_CACHE_BYTES // (4 * width), _MAX_SLOTS), 96, most_parts + ONE_SLOT + 1)
        self._slots = _Slots(
            aligned_zeros(size, width),
            np.empty((size, size)),
            np.ones((size, int(probe.blocks[:, 2].max(initial=0)) + 1)),
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
        )
        self._range_of, self.bounded = range_of, range_of is not None
        self.ranges = np.tile([-np.inf, np.inf], (size, 1))  # by slot
        self._stamp = 0
        self.weigh(target, table.real)

    @property
    def products(self) -> Doubles:
        """By slot. NaN marks a term that overflowed."""
        return self._slots.products

    @property
    def means(self) -> Doubles:
        return self._slots.means

    def weigh(self, target: Floats, row_weights: Floats) -> None:
        """Start afresh with this target and these weights, given in the table's order."""
        columns = self._slots.columns
        columns[ONE_SLOT] = np.sqrt(row_weights * self._table.real)
        columns[TARGET_SLOT] = columns[ONE_SLOT] * target
        self._slots.stamps[:] = 0
        pairs = np.array(
            [(TARGET_SLOT, TARGET_SLOT), (TARGET_SLOT, ONE_SLOT), (ONE_SLOT, ONE_SLOT)], np.int64
        )
        self._compute(np.empty(0, np.int64), np.empty((0, 3), np.int64), pairs)

    def load(self, code: Ints, terms: Terms, program: int, slot_of: Ints) -> int:
        """Make `products` hold all that the programs from `program` on need, as far as there is room.

        Fills `slot_of` for their parts, and returns the first program that was left out.
        """
        self._stamp += 1
        oldest = ONE_SLOT + 1 + np.argsort(self._slots.stamps[ONE_SLOT + 1 :], kind="stable")
        end, fresh, pairs = _assign(code, terms, program, self._slots, self._stamp, oldest, slot_of)
        self._compute(code, fresh, pairs)
        if self._range_of and len(fresh):
            self.ranges[fresh[:, 2]] = [self._range_of(code[a:b]) for a, b, _ in fresh.tolist()]
        return end

    def _compute(self, code: Ints, fresh: Ints, pairs: Ints) -> None:
        partial = np.empty((len(self._table.blocks), len(pairs)), np.float32)
        self._thread_pool.run(_fill, code, fresh, pairs, self._table, self._probe, self._slots, partial)
        _add_up(partial, pairs, self.products)
