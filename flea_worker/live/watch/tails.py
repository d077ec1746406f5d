"""The end of a file as it was at one instant, in a form that the readers take for a whole file."""

import codecs
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

TAIL_BYTES = 16 * 1024**2  # more than the 26 weeks that forecasts remember, at 300 bytes a reading
_HEAD_LINES, _HEAD_BYTES = 100, 1 << 17  # a table's header is among these
_LONG_LINE_BYTES = 1000


@dataclass(frozen=True)
class Tail:
    head: bytes  # what must go before later lines: a table's first lines, or an array's bracket
    line_end: bytes  # empty if the file cannot be cut into lines
    is_table: bool
    offset: int  # of `data` in the file
    data: bytes  # a table's stops at its last line end, since the rest of that line may be on its way
    unended: bool = False
    start: int = 0  # of the excerpt in `data`

    @property
    def skipped_bytes(self) -> int:
        return self.offset + self.start

    @property
    def excerpt(self) -> bytes:
        return (self.head if self.skipped_bytes else b"") + self.data[self.start :]

    @property
    def lines(self) -> int:
        """In the excerpt. Long ones count for more."""
        count = self.data.count(self.line_end, self.start) if self.line_end else 0
        return max(count, (len(self.data) - self.start) // _LONG_LINE_BYTES)

    def last(self, lines: int) -> "Tail":
        """With an excerpt of so many lines, or of all that there are."""
        if not self.line_end:
            return self
        end, least = len(self.data), max(len(self.head) - self.offset, 0)
        for _ in range(lines + 1):
            if (found := self.data.rfind(self.line_end, least, end)) < 0:
                if not self.offset or end == len(self.data):
                    return replace(self, start=0)
                break
            end = found
        return replace(self, start=end + len(self.line_end))

    def followed(self, path: Path) -> "Tail | None":
        """The same excerpt with what has changed in it, or nothing if the file has changed before it."""
        if not self.skipped_bytes:
            return new if not (new := read_tail(path)).offset else None
        new = read_tail(path, self.offset)
        same = new.head == self.head and new.data.startswith(memoryview(self.data)[: self.start])
        return replace(new, start=self.start) if same else None


def read_tail(path: Path, offset: int | None = None) -> Tail:
    with path.open("rb") as stream:
        opening = stream.read(_HEAD_BYTES)
        if offset is None:
            offset = max(os.fstat(stream.fileno()).st_size - TAIL_BYTES, 0)
        stream.seek(offset)
        data = stream.read()
    encoding = _encoding(opening)
    text = opening[:256].decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
    if opening.startswith((b"PK\x03\x04", b"PAR1")) or text.startswith("<"):
        return Tail(b"", b"", False, offset, data)
    if text.startswith(("[", "{")) and path.suffix.lower() not in (".csv", ".tsv"):
        # JSON shows by itself whether it is whole.
        return Tail(b"[" * text.startswith("["), b"\n" * (encoding == "utf-8"), False, offset, data)
    feed, carriage = "\n".encode(encoding), "\r".encode(encoding)
    line_end = carriage if carriage in opening and feed not in opening else feed
    ends = [match.end() for match in re.finditer(line_end, opening)][:_HEAD_LINES]
    whole = data.rfind(line_end) + len(line_end) if line_end in data else 0
    return Tail(opening[: max(ends, default=0)], line_end, True, offset, data[:whole], whole < len(data))


def _encoding(opening: bytes) -> str:
    """As far as line ends go. Every code page has UTF-8's."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if opening.startswith(codecs.encode("\ufeff", encoding)):
            return encoding
    zero = opening.find(b"\0", 0, 2)
    return "utf-8" if zero < 0 else ("utf-16-be", "utf-16-le")[zero]
