"""Many protobuf messages of one type as an array for each field, without a Python loop over their numbers.

Protobuf reads messages that are laid end to end as one, and appends the values of a repeated field. So they
are parsed as a twin type in which every field is repeated. A marker before each message puts a sentinel into
every field, which shows where each message's values begin. Columnar stores call this record shredding.
"""

from collections.abc import Sequence
from functools import cache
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
def _twin(descriptor: Any) -> tuple[Any, bytes]:
    """The twin's class, and the marker."""
    kind = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="twin.proto", syntax="proto3")
    twin, sentinels = file.message_type.add(name="Twin"), dict[str, list[bytes | int]]()
    for field in descriptor.fields:
        number_type = kind.TYPE_FIXED64 if field.type == field.TYPE_DOUBLE else kind.TYPE_UINT64
        wire_type = kind.TYPE_BYTES if field.type in _AS_BYTES else number_type
        twin.field.add(name=field.name, number=field.number, type=wire_type, label=kind.LABEL_REPEATED)
        sentinels[field.name] = [_SENTINEL_BYTES if field.type in _AS_BYTES else _SENTINEL]
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    made = message_factory.GetMessageClass(pool.FindMessageTypeByName("Twin"))
    return made, made(**sentinels).SerializeToString()


class Shredded:
    """`messages` must be as protobuf itself serialises them, with no single field given twice."""

    def __init__(self, messages: Sequence[bytes], descriptor: Any) -> None:
        twin, marker = _twin(descriptor)
        self._fields, self.count = descriptor.fields_by_name, len(messages)
        self._merged = twin.FromString(marker.join([b"", *messages]))

    def _ragged(self, sentinels: NDArray[np.bool_]) -> NDArray[np.intp]:
        (starts,) = np.append(sentinels, True).nonzero()
        if len(starts) != self.count + 1:
            raise ValueError("A number is not finite.")
        return starts[1:] - starts[:-1] - 1

    def _typed(self, name: str, values: NDArray[np.uint64]) -> NDArray[Any]:
        is_double = self._fields[name].type == FieldDescriptor.TYPE_DOUBLE
        return values.view(np.float64 if is_double else np.int64)

    def lists(self, name: str) -> Ragged:
        """Of a numeric field. A single one makes lists of one number or none."""
        values = np.array(getattr(self._merged, name), np.uint64)
        sentinels = values == _SENTINEL
        return Ragged(self._ragged(sentinels), self._typed(name, values[~sentinels]))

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
        sentinels = np.array([part == _SENTINEL_BYTES for part in parts], bool)
        return self._ragged(sentinels), [part for part in parts if part != _SENTINEL_BYTES]

    def each(self, name: str) -> list[bytes]:
        """Of a single message or string: one for each message, which is empty where it is absent."""
        lengths, parts = self.parts(name)
        if len(parts) == self.count:
            return parts
        given = iter(parts)
        return [next(given) if length else b"" for length in lengths]
