"""Patients in archives. A container is given the archive only if it holds that patient and no other."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from flea.errors import InputError
from flea_worker.readers import Source

_ROOM_BYTES = 100 * 1024**2  # a container unpacks into its /tmp, which has 128 MB
_MARK = ".flea-copies"


def copies_folder(compose_file: Path) -> Path:
    return compose_file.with_name(f"{compose_file.stem}-data")


def can_mount_archives(source: Source) -> bool:
    """Whether the patient's archives are small, and hold no data but theirs."""
    packed = {file for archive in source.archives for file in archive.files}
    return packed <= set(source.contents) and sum(a.size_bytes for a in source.archives) <= _ROOM_BYTES


def copied_out(source: Source, folder: Path) -> Source:
    """The patient with their files copied into `folder`, each as readable as it or its archive was."""
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise InputError(
            f"{folder} is needed for the archives' files, but holds others. Choose another --out."
        )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / _MARK).touch()
    shutil.rmtree(folder / source.name, ignore_errors=True)
    files = []
    for origin, content in zip(source.files, source.contents, strict=True):
        # The names of a file and of its folders can all carry meaning.
        top = next((a.folder for a in source.archives if content in a.files), content.parent)
        files.append(copy := folder / source.name / content.relative_to(top))
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(content, copy)
        shutil.copymode(origin, copy)
        if hasattr(os, "chown") and (os.getuid() == 0 or origin.stat().st_gid in os.getgroups()):
            os.chown(copy, origin.stat().st_uid if os.getuid() == 0 else -1, origin.stat().st_gid)
    return replace(source, files=tuple(files), contents=(), archives=())
