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

_SENTINEL = 2**64 - 1  # beyond any count, and a NaN as a double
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
                made.type = kind.TYPE_FIXED64 if field.type == field.TYPE_DOUBLE else kind.TYPE_UINT64
        descriptor = inner and descriptor.fields_by_name[inner].message_type
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Twin0"))


@cache
def _marker(descriptor: Any) -> bytes:
    sentinels = {f.name: [_SENTINEL_BYTES if f.type in _AS_BYTES else _SENTINEL] for f in descriptor.fields}
    return bytes(_twin(descriptor)(**sentinels).SerializeToString())


def merged(messages: bytes, descriptor: Any, *path: str) -> Any:
    """With no markers, for fields that every message has."""
    return _twin(descriptor, path).FromString(messages)


class Shredded:
    """`messages` must be as protobuf itself serialises them, with no single field given twice."""

    def __init__(self, messages: Sequence[bytes], descriptor: Any) -> None:
        self._fields, self.count = descriptor.fields_by_name, len(messages)
        self._merged = _twin(descriptor).FromString(_marker(descriptor).join([b"", *messages]))

    def _ragged(self, sentinels: NDArray[np.bool_]) -> NDArray[np.intp]:
        (starts,) = np.append(sentinels, True).nonzero()
        if len(starts) != self.count + 1:
            raise ValueError("a number is not finite")
        return starts[1:] - starts[:-1] - 1

    def _typed(self, name: str, values: NDArray[np.uint64]) -> NDArray[Any]:
        is_double = self._fields[name].type == FieldDescriptor.TYPE_DOUBLE
        return values.view(np.float64 if is_double else np.int64)

    def lists(self, name: str) -> Ragged:
        """Of a numeric field. A single one makes lists of one number or none."""
        values = np.array(getattr(self._merged, name), np.uint64)
        sentinels = values == _SENTINEL
        return Ragged(self._ragged(sentinels), self._typed(name, values[~sentinels]))

    def table(self, name: str, width: int) -> NDArray[np.int64]:
        """Of a list of counts: [place, message]. A list of another length is all -1."""
        values = np.array(getattr(self._merged, name), np.uint64)
        if len(values) == self.count * (width + 1) and (values[:: width + 1] == _SENTINEL).all():
            return np.ascontiguousarray(values.view(np.int64).reshape(-1, width + 1)[:, 1:].T)
        lengths, counts = self.lists(name)
        table = np.full((width, self.count), -1)
        table[:, lengths == width] = counts[np.repeat(lengths == width, lengths)].reshape(-1, width).T
        return table

    def numbers(self, name: str) -> tuple[NDArray[Any] | float, NDArray[np.bool_] | bool]:
        """Of a single numeric field: its values, with 0 where a message lacks it, and where it is given."""
        field = getattr(self._merged, name)
        if len(field) == self.count:
            return 0.0, False
        if len(field) == 2 * self.count:
            return self._typed(name, np.array(field, np.uint64))[1::2], True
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
