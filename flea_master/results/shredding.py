"""Many protobuf messages of one type as an array for each field, without a Python loop over their numbers.

Protobuf reads messages that are laid end to end as one, and appends the values of a repeated field. So they
are parsed as a twin type in which every field is repeated. A marker before each message puts a sentinel into
every field, which shows where each message's values begin. Columnar stores call this record shredding.
"""

from collections.abc import Sequence
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.descriptor import FieldDescriptor
from numpy.typing import NDArray

_SENTINELS = {np.uint32: 2**32 - 1, np.uint64: 2**64 - 1}  # beyond any count; the bits of a NaN
_SENTINEL_BYTES = b"\xff"  # neither a message nor UTF-8
_AS_BYTES = (FieldDescriptor.TYPE_MESSAGE, FieldDescriptor.TYPE_STRING)


class Ragged(NamedTuple):
    """Lists of different lengths, end to end."""

    lengths: NDArray[np.intp]
    values: NDArray[Any]


@cache
def _twin(descriptor: Any, path: tuple[str, ...] = ()) -> Any:
    """The class. The messages along `path` stay single, so that protobuf merges them too."""
    kind = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="twin.proto", syntax="proto3")
    for depth, inner in enumerate((*path, None)):
        twin = file.message_type.add(name=f"Twin{depth}")
        for field in descriptor.fields:
            made = twin.field.add(name=field.name, number=field.number, label=kind.LABEL_REPEATED)
            if field.name == inner:
                made.label, made.type, made.type_name = (
                    kind.LABEL_OPTIONAL,
                    kind.TYPE_MESSAGE,
                    f"Twin{depth + 1}",
                )
            elif field.type in _AS_BYTES:
                made.type = kind.TYPE_BYTES
            else:
                made.type = kind.TYPE_FIXED64 if field.type == field.TYPE_DOUBLE else kind.TYPE_UINT32
        descriptor = inner and descriptor.fields_by_name[inner].message_type
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Twin0"))


def _bits(field: Any) -> Any:
    return np.uint64 if field.type == field.TYPE_DOUBLE else np.uint32


@cache
def _marker(descriptor: Any) -> bytes:
    sentinels = {
        f.name: [_SENTINEL_BYTES if f.type in _AS_BYTES else _SENTINELS[_bits(f)]] for f in descriptor.fields
    }
    return bytes(_twin(descriptor)(**sentinels).SerializeToString())


def merged(messages: bytes, descriptor: Any, *path: str) -> Any:
    """With no markers, for fields that every message has."""
    return _twin(descriptor, path).FromString(messages)


def _typed(values: NDArray[Any]) -> NDArray[Any]:
    return values.view(np.float64) if values.dtype == np.uint64 else values


class Shredded:
    """`messages` must be as protobuf itself serialises them, with no single field given twice."""

    def __init__(self, messages: Sequence[bytes], descriptor: Any) -> None:
        self._fields, self.count = descriptor.fields_by_name, len(messages)
        self._merged = _twin(descriptor).FromString(_marker(descriptor).join([b"", *messages]))

    def _ragged(self, sentinels: NDArray[np.bool_]) -> NDArray[np.intp]:
        (starts,) = np.append(sentinels, True).nonzero()
        if len(starts) != self.count + 1:
            raise ValueError("a number is too large, or is not finite")
        return starts[1:] - starts[:-1] - 1

    def _values(self, name: str) -> NDArray[Any]:
        return np.array(getattr(self._merged, name), _bits(self._fields[name]))

    def lists(self, name: str) -> Ragged:
        """Of a numeric field. A single one makes lists of one number or none."""
        values = self._values(name)
        sentinels = values == _SENTINELS[values.dtype.type]
        return Ragged(self._ragged(sentinels), _typed(values[~sentinels]))

    def table(self, name: str, width: int) -> NDArray[np.uint32]:
        """Of a list of counts: [place, message]. A list of another length is all 0."""
        values = self._values(name)
        if len(values) == self.count * (width + 1):
            table = values.reshape(-1, width + 1).T.copy()
            if table[0].min(initial=2**32 - 1) == _SENTINELS[np.uint32] > table[1:].max(initial=0):
                return table[1:]
        lengths, counts = self.lists(name)
        table = np.zeros((width, self.count), np.uint32)
        table[:, lengths == width] = counts[np.repeat(lengths == width, lengths)].reshape(-1, width).T
        return table

    def numbers(self, name: str) -> tuple[NDArray[Any] | float, NDArray[np.bool_] | bool]:
        """Of a single numeric field: its values, with 0 where a message lacks it, and where it is given."""
        length = len(getattr(self._merged, name))
        if length == self.count:
            return 0.0, False
        if length == 2 * self.count:
            return _typed(self._values(name))[1::2], True
        lengths, given = self.lists(name)
        values, where = np.zeros(self.count), lengths > 0
        values[where] = given
        return values, where

    def parts(self, name: str) -> tuple[NDArray[np.intp], list[bytes]]:
        """Of a field of messages or strings: how many each message has, and all of them, serialised."""
        field = getattr(self._merged, name)
        if len(field) == 2 * self.count and not self._fields[name].is_repeated:
            return np.ones(self.count, np.intp), field[1::2]
        parts = field[:]
        sentinels = np.frombuffer(bytes(map(_SENTINEL_BYTES.__eq__, parts)), bool)
        return self._ragged(sentinels), list(compress(parts, (~sentinels).tolist()))
