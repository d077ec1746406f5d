"""Sums of weighted terms: splitting them, and keeping the terms' values and inner products.

An offspring shares all but a term or two with its parents. So each term is evaluated once and each pair of
terms multiplied once, and fitting a formula is mostly a small system of equations. A cached value is the
very value that a fresh evaluation would give, so no result depends on what the cache holds.
"""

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
from flea_worker.engine.team import Team

TARGET_SLOT, ONE_SLOT = 0, 1  # never evicted
_CACHE_BYTES = 24 * 2**20
_MAX_SLOTS = 390  # no power of two, or the products' columns would fight over cache sets
_UNKNOWN = np.inf
_CHUNK_VECTORS = 256  # summed in float32 before float64 takes over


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

    Returns the first program left out, the parts to evaluate, and the pairs of slots to multiply.
    """
    size, keys, stamps, products = len(slots.keys), slots.keys, slots.stamps, slots.products
    index = np.empty(1 << 13, np.int64)
    for place in range(len(index)):
        index[place] = -1
    for slot in range(ONE_SLOT + 1, size):
        if stamps[slot]:
            index[_place_of(index, keys, keys[slot])] = slot
    fresh, pairs = np.empty(size, np.int64), np.empty((size * (size + 1) // 2, 2), np.int64)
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
                    keys[slot], fresh[fresh_count] = key, part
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


@bare_kernel
def _fill(
    code: Ints,
    spans: Ints,
    parts: Ints,
    slot_of: Ints,
    table: Table,
    probe: Table,
    slots: _Slots,
    counter: Ints,
    stack: Stack,
) -> None:
    memory, slot_bytes = address_of(slots.columns), 4 * slots.columns.shape[1]
    roots, real = memory + ONE_SLOT * slot_bytes, address_of(probe.real)
    while True:
        item = claim(counter)
        if item >= len(parts):
            return
        first, last, slot = spans[parts[item], 0], spans[parts[item], 1], slot_of[parts[item]]
        for block in range(len(table.blocks)):
            address, step, offset, vectors = run_table_block(code, first, last, table, block, stack)
            for i in range(vectors):
                at = offset + i * VECTOR_BYTES
                store(memory + slot * slot_bytes + at, multiply(load(address + i * step), load(roots + at)))
        for block in range(len(probe.blocks)):
            address, step, offset, vectors = run_table_block(code, first, last, probe, block, stack)
            sums = splat(0.0)
            for i in range(vectors):
                sums = times_plus(load(address + i * step), load(real + offset + i * VECTOR_BYTES), sums)
            slots.means[slot, probe.blocks[block, 2]] = total(sums) / probe.blocks[block, 1]


@bare_kernel
def _multiply(pairs: Ints, columns: Floats, products: Doubles, counter: Ints, stack: Stack) -> None:
    memory, slot_bytes = address_of(columns), 4 * columns.shape[1]
    # A new term's pairs lie together, and a thread takes several so as to keep that term in its cache.
    while True:
        first = 12 * claim(counter)
        if first >= len(pairs):
            return
        for pair in range(first, min(first + 12, len(pairs))):
            x, y = memory + pairs[pair, 0] * slot_bytes, memory + pairs[pair, 1] * slot_bytes
            product = 0.0
            for chunk in range(0, slot_bytes, _CHUNK_VECTORS * VECTOR_BYTES):
                even = odd = splat(0.0)
                for at in range(
                    chunk, min(chunk + _CHUNK_VECTORS * VECTOR_BYTES, slot_bytes), 2 * VECTOR_BYTES
                ):
                    even = times_plus(load(x + at), load(y + at), even)
                    odd = times_plus(load(x + at + VECTOR_BYTES), load(y + at + VECTOR_BYTES), odd)
                product += total(add(even, odd))
            product = product if np.isfinite(product) else np.nan
            products[pairs[pair, 0], pairs[pair, 1]] = products[pairs[pair, 1], pairs[pair, 0]] = product


class TermCache:
    """Inner products of terms with each other and with the target, over a table's weighted rows."""

    def __init__(self, table: Table, target: Floats, probe: Table, most_parts: int, team: Team) -> None:
        """`probe` has further rows, in groups of one block each, over which terms are only averaged."""
        self._table, self._probe, self._team = table, probe, team
        width = -(-table.columns.shape[1] // (2 * LANES)) * 2 * LANES
        size = max(min(_CACHE_BYTES // (4 * width), _MAX_SLOTS), 96, most_parts + ONE_SLOT + 1)
        self._slots = _Slots(
            aligned_zeros(size, width),
            np.empty((size, size)),
            np.ones((size, int(probe.blocks[:, 2].max(initial=0)) + 1)),
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
        )
        self._stamp = 0
        self.terms_evaluated = 0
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
        columns, positions = self._slots.columns, len(row_weights)
        columns[ONE_SLOT, :positions] = np.sqrt(row_weights * self._table.real)
        columns[TARGET_SLOT, :positions] = columns[ONE_SLOT, :positions] * target
        self._slots.stamps[:] = 0
        pairs = np.array(
            [(TARGET_SLOT, TARGET_SLOT), (TARGET_SLOT, ONE_SLOT), (ONE_SLOT, ONE_SLOT)], np.int64
        )
        self._team.run(_multiply, pairs, columns, self.products)

    def load(self, code: Ints, terms: Terms, program: int, slot_of: Ints) -> int:
        """Make `products` hold all that the programs from `program` on need, as far as there is room.

        Fills `slot_of` for their parts, and returns the first program that was left out.
        """
        self._stamp += 1
        oldest = ONE_SLOT + 1 + np.argsort(self._slots.stamps[ONE_SLOT + 1 :], kind="stable")
        end, fresh, pairs = _assign(code, terms, program, self._slots, self._stamp, oldest, slot_of)
        self._team.run(_fill, code, terms.spans, fresh, slot_of, self._table, self._probe, self._slots)
        self._team.run(_multiply, pairs, self._slots.columns, self.products)
        self.terms_evaluated += len(fresh)
        return end
