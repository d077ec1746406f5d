"""The formulas' functions, in the engine's precision."""

import math
import struct

from flea_worker.engine.operators import SINE_LIMIT

EXP_LIMIT = 127.5 * math.log(2)


class Single(float):
    """Rounds as FLEA's 32-bit floats do, and raises an error where they overflow."""

    def __new__(cls, value: float) -> "Single":
        (rounded,) = struct.unpack("<f", struct.pack("<f", float(value)))
        if not math.isfinite(rounded):
            raise OverflowError
        return super().__new__(cls, rounded)

    def __add__(self, other: float) -> "Single":
        return Single(float(self) + float(Single(other)))

    def __sub__(self, other: float) -> "Single":
        return self + -other

    def __rsub__(self, other: float) -> "Single":
        return -self + other

    def __mul__(self, other: float) -> "Single":
        return Single(float(self) * float(Single(other)))

    def __truediv__(self, other: float) -> "Single":
        return Single(float(self) / float(Single(other)))

    def __rtruediv__(self, other: float) -> "Single":
        return Single(other) / self

    def __neg__(self) -> "Single":
        return Single(-float(self))

    def __abs__(self) -> "Single":
        return Single(abs(float(self)))

    __radd__, __rmul__ = __add__, __mul__


def aq(x: float, y: float) -> Single:
    return Single(x) / math.sqrt(Single(1 + float(Single(y)) ** 2))


def pos(x: float) -> Single:
    return Single(max(Single(x), 0))


def square(x: float) -> Single:
    return Single(x) * x


def psqrt(x: float) -> Single:
    return Single(math.sqrt(abs(Single(x))))


def plog(x: float) -> Single:
    return Single(math.log1p(abs(Single(x))))


def sin(x: float) -> Single:
    if abs(x) > SINE_LIMIT:
        raise OverflowError
    return Single(math.sin(Single(x)))


def tanh(x: float) -> Single:
    return Single(math.tanh(Single(x)))


def exp(x: float) -> Single:
    if x > EXP_LIMIT:
        raise OverflowError
    return Single(math.exp(Single(x)))
