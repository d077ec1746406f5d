"""Splitting sums into their weighted terms."""

from typing import NamedTuple

import numpy as np

from flea_worker.engine.code import ADD, FIRST_BINARY, FIRST_UNARY, MULTIPLY, OPCODE_MASK, WEIGHT
from flea_worker.engine.jit import kernel
from flea_worker.engine.ragged import Ints, Ragged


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
