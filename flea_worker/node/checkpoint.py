"""A worker's population and its last report, stored together so that neither is ever ahead of the other."""

import hashlib
import io
import struct
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flea.errors import InputError
from flea.storage.files import write_atomically
from flea.storage.homes import check_version
from flea.v1 import federation_pb2 as pb

CHECKPOINT_FILE = "checkpoint.bin"
REPORTS_FOLDER = "rounds"
CHECKPOINT_VERSION = 1
_MAGIC = b"FLEACKPT"
_HEAD = struct.Struct(">8sH32sI")  # magic, version, SHA-256 of the rest, length of the report


@dataclass(frozen=True)
class Checkpoint:
    report: pb.Report
    learner: bytes

    @property
    def data_digest(self) -> str | None:
        """Of the record that the population was evolved on."""
        return self._text("data")

    @property
    def settings_digest(self) -> str | None:
        return self._text("settings")

    def _text(self, name: str) -> str | None:
        with (
            suppress(ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile),
            np.load(io.BytesIO(self.learner), allow_pickle=False) as archive,
        ):
            return str(archive[name])
        return None


def save_report(folder: Path, report: pb.Report) -> None:
    """Every round's is kept, for a master that is restored from a backup and asks again."""
    save_checkpoint(folder / REPORTS_FOLDER, Checkpoint(report, b""), f"{report.round}.bin")


def load_report(folder: Path, number: int) -> pb.Report | None:
    with suppress(InputError):
        if kept := load_checkpoint(folder / REPORTS_FOLDER, f"{number}.bin"):
            return kept.report
    return None


def delete_reports(folder: Path) -> None:
    for path in (folder / REPORTS_FOLDER).glob("*.bin"):
        path.unlink()


def save_checkpoint(folder: Path, checkpoint: Checkpoint, name: str = CHECKPOINT_FILE) -> None:
    report = checkpoint.report.SerializeToString()
    body = report + checkpoint.learner
    head = _HEAD.pack(_MAGIC, CHECKPOINT_VERSION, _digest(body, len(report)), len(report))
    write_atomically(folder / name, head + body, private=True)


def load_checkpoint(folder: Path, name: str = CHECKPOINT_FILE) -> Checkpoint | None:
    path = folder / name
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
