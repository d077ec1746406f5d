"""Snapshots, the reading of files that change, and the check of a warm start."""

import os
import stat
from dataclasses import fields, replace

import pytest

from flea.errors import InputError
from flea.storage.files import write_atomically
from flea.v1 import federation_pb2 as pb
from flea_lab.simulate import simulate_patient
from flea_worker.node import growing_data
from flea_worker.node.growing_data import GrowingData
from flea_worker.node.offer import offer_from_wire
from flea_worker.node.run_notes import note_learning, open_run_folder, overlap_with_test_data
from flea_worker.node.snapshot import SNAPSHOT_FILE, load_snapshot, save_snapshot
from flea_worker.readers import ReadOptions, read_record
from flea_worker.record import Record, Series


@pytest.fixture(scope="module")
def record():
    return replace(simulate_patient(1, 10).record, test_start_s=None, weight_kg=61.5, notes=("a note",))


def test_a_snapshot_is_the_whole_record_and_damage_is_never_read(record, tmp_path):
    save_snapshot(tmp_path, 7, record)
    kept = load_snapshot(tmp_path, 7)
    assert kept.digest() == record.digest()
    plain = [field.name for field in fields(Record) if not isinstance(getattr(record, field.name), Series)]
    assert [getattr(kept, name) for name in plain] == [getattr(record, name) for name in plain]
    assert load_snapshot(tmp_path, 8) is None
    whole = (path := tmp_path / SNAPSHOT_FILE).read_bytes()
    for at in range(0, len(whole), len(whole) // 60):
        for spoilt in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(spoilt)
            assert (found := load_snapshot(tmp_path, 7)) is None or found.digest() == record.digest()


def test_data_is_read_again_and_a_write_in_progress_is_waited_out(patients, tmp_path, monkeypatch):
    whole, path = patients[0].read_text(), tmp_path / patients[0].name
    path.write_text(whole[: len(whole) // 2].rpartition("\n")[0])
    data = GrowingData(path, ReadOptions())
    data.check()
    steps = iter([lambda: path.write_text(whole[:-9]), lambda: path.write_text(whole)])
    monkeypatch.setattr(growing_data.time, "sleep", lambda _: next(steps, lambda: None)())
    path.unlink()
    assert data.read().digest() == read_record(patients[0]).digest()
    path.unlink()
    with pytest.raises(InputError):
        data.read()


def offer(name, run_id, *learnt_in):
    runs = [pb.RunName(name=n, id=i) for n, i in learnt_in]
    return offer_from_wire(pb.Welcome(run=pb.RunName(name=name, id=run_id), learnt_in=runs))


def test_a_warm_start_is_checked_against_every_run_that_it_inherits_from(record, tmp_path):
    def days(first, last):
        start_s = record.glucose_mg_dl.times_s[0]
        return replace(
            record,
            glucose_mg_dl=record.glucose_mg_dl.between(start_s + first * 86_400, start_s + last * 86_400),
        )

    def verdict(now, *learnt_in):
        return overlap_with_test_data(tmp_path, offer("new", 9, *learnt_in), now)

    note_learning(open_run_folder(tmp_path, offer("a", 1)), 1, days(3, 8), continues=False)
    note_learning(open_run_folder(tmp_path, offer("b", 2)), 2, days(0, 2), continues=False)
    for now in (days(3, 8), days(3, 10), days(6, 10), days(0, 2.5)):
        assert verdict(now, ("a", 1), ("b", 2)) == pb.OVERLAP_NONE
    assert verdict(days(0, 8), ("b", 2)) == pb.OVERLAP_NONE
    assert verdict(days(0, 8), ("b", 2), ("a", 1)) == pb.OVERLAP_FOUND  # older days move the cut back
    assert verdict(days(3, 10), ("lost", 3)) == pb.OVERLAP_UNKNOWN

    open_run_folder(tmp_path, offer("a", 4))  # a restored master has used the name again
    assert verdict(days(3, 10), ("a", 1)) == pb.OVERLAP_UNKNOWN
    assert len(list(tmp_path.glob("runs/a*"))) == 2


def test_a_rename_is_followed_by_a_sync_of_its_folder(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "new" / "file"
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    write_atomically(path, "text")
    assert synced == [(True, False), (False, False), (True, True)]
