"""Patients in archives. A container is given the archive only if it holds that patient and no other."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from flea.errors import InputError
from flea_worker.readers import Source, find_patients

_ROOM_BYTES = 100 * 1024**2  # a container unpacks into its /tmp, which has 128 MB
_MARK = ".flea-copies"


def copies_folder(compose_file: Path) -> Path:
    return compose_file.with_name(f"{compose_file.stem}-data")


def is_own_archive(source: Source) -> bool:
    """Whether the patient's files are all of one archive, which is small and holds nothing else of use."""
    if len(source.archives) != 1 or len(set(source.files)) != 1:
        return False
    (archive,) = source.archives
    if archive.size_bytes > _ROOM_BYTES or set(archive.files) != set(source.contents) or archive.has_more:
        return False
    try:
        return len(find_patients([archive.origin], replace(source.options, patient=None))) == 1
    except InputError:
        return False


def copied_out(source: Source, folder: Path) -> Source:
    """The patient with each packed file copied into `folder`, as readable as its archive was."""
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise InputError(
            f"{folder} is needed for the archives' files, but holds others. Choose another --out."
        )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / _MARK).touch()
    shutil.rmtree(folder / source.name, ignore_errors=True)
    files = []
    for origin, content in zip(source.files, source.contents, strict=True):
        # The file's name and its folder's can both carry meaning.
        copy = origin if content == origin else folder / source.name / content.parent.name / content.name
        if content != origin:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(content, copy)
            shutil.copymode(origin, copy)
            if hasattr(os, "chown") and (os.getuid() == 0 or origin.stat().st_gid in os.getgroups()):
                os.chown(copy, origin.stat().st_uid if os.getuid() == 0 else -1, origin.stat().st_gid)
        files.append(copy)
    return replace(source, files=tuple(files), contents=(), archives=())
