"""A worker's population and its last report, stored together so that neither is ever ahead of the other."""

import hashlib
import struct
from dataclasses import dataclass
from pathlib import Path

from flea.errors import InputError
from flea.storage.files import write_atomically
from flea.storage.homes import check_version
from flea.v1 import federation_pb2 as pb

CHECKPOINT_FILE = "checkpoint.bin"
CHECKPOINT_VERSION = 1
_MAGIC = b"FLEACKPT"
_HEAD = struct.Struct(">8sH32sI")  # magic, version, SHA-256 of the rest, length of the report


@dataclass(frozen=True)
class Checkpoint:
    report: pb.Report
    learner: bytes


def save_checkpoint(home: Path, checkpoint: Checkpoint) -> None:
    report = checkpoint.report.SerializeToString()
    body = report + checkpoint.learner
    head = _HEAD.pack(_MAGIC, CHECKPOINT_VERSION, _digest(body, len(report)), len(report))
    write_atomically(home / CHECKPOINT_FILE, head + body, private=True)


def load_checkpoint(home: Path) -> Checkpoint | None:
    path = home / CHECKPOINT_FILE
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    if content.startswith(_MAGIC) and len(content) >= _HEAD.size:
        _, version, digest, report_size = _HEAD.unpack_from(content)
        check_version(version, CHECKPOINT_VERSION, path)
        body = content[_HEAD.size :]
        if digest == _digest(body, report_size):
            return Checkpoint(pb.Report.FromString(body[:report_size]), body[report_size:])
    raise InputError(f"{path} is damaged. Delete it, and the worker starts from the federation's models.")


def _digest(body: bytes, report_size: int) -> bytes:
    return hashlib.sha256(report_size.to_bytes(4) + body).digest()
