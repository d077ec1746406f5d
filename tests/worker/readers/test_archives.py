"""Zip, gzip and standard input."""

import gc
import gzip
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile

import pytest

from flea.errors import InputError
from flea_worker.readers import ReadOptions, find_patients, limits, read_record
from tests.worker.readers import samples
from tests.worker.readers.samples import EVERY_FORMAT, at, contents, lines, pairs, read, refusal, save

DOSES = lines("time,bolus_u", f"{at(50)},7")


def zipped(entries):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_every_format_reads_the_same_when_packed(tmp_path, name):
    text = EVERY_FORMAT[name][1].encode()
    plain = read(tmp_path, text, name)
    packed = {
        f"{name}.gz": gzip.compress(text),
        f"{name}.zip": zipped({name: text, "__MACOSX/._x": "junk", "README.md": "words"}),
        f"{name}.gz.zip": zipped({f"{name}.gz": gzip.compress(text)}),
    }
    for packed_name, content in packed.items():
        assert read(tmp_path, content, packed_name).digest() == plain.digest(), packed_name
    assert contents(read(tmp_path, gzip.compress(text), "misnamed.bin")) == contents(plain)


def test_one_patients_archive_is_named_by_itself_and_not_by_its_entries(tmp_path):
    entries = {
        "Secretname/entries.json": json.dumps(samples.entries()),
        "Secretname/treatments.json": json.dumps([samples.treatment(5, "Bolus", insulin=2)]),
    }
    record = read(tmp_path, zipped(entries), "p7.zip")
    assert (record.name, pairs(record.bolus_u)) == ("p7", [(5, 2)])
    message = refusal(tmp_path, zipped(entries | {"Secretname_SN123456_cgm.csv": "a,b\n"}), "p7.zip")
    assert "p7.zip (entry 3, *_cgm.csv)" in message and "Secretname" not in message and "flea-" not in message


def test_an_inner_archive_names_its_patient_too(tmp_path):
    inner = zipped({"Secretname_cgm.csv": samples.tidy(), "Secretname_insulin.csv": DOSES})
    archive = save(tmp_path / "study.zip", zipped({"p1.zip": inner, "p2.zip": inner}))
    assert [(source.name, len(source.files)) for source in find_patients([archive])] == [("p1", 2), ("p2", 2)]


def test_an_archive_of_many_patients_is_as_its_folder(tmp_path):
    entries = {name: text for name, (_, text) in EVERY_FORMAT.items()} | {"tidy_insulin.csv": DOSES}
    for name, text in entries.items():
        save(tmp_path / "study" / name, text)
    inner = {"own.zip": zipped({"Secretname.csv": samples.tidy()})}
    save(tmp_path / "study/own.zip", inner["own.zip"])
    archive = save(tmp_path / "study.zip", zipped({f"all/{n}": t for n, t in (entries | inner).items()}))
    folder, packed = (
        {s.name: s.read().digest() for s in find_patients([p])} for p in (tmp_path / "study", archive)
    )
    assert packed == folder and "own" in packed
    assert read_record(archive, ReadOptions(patient="clarity")).digest() == folder["clarity"]


def test_packed_files_join_their_plain_neighbours_but_never_hide_one(tmp_path):
    save(tmp_path / "anna_glucose.csv.gz", gzip.compress(samples.tidy().encode()))
    save(tmp_path / "anna_insulin.csv", DOSES)
    assert pairs(read_record(tmp_path).bolus_u)[-1] == (50, 7)
    save(tmp_path / "anna_glucose.csv", samples.tidy())
    with pytest.raises(InputError, match=r"anna_glucose\.csv and .*anna_glucose\.csv\.gz"):
        read_record(tmp_path)


def test_no_entry_is_written_outside_and_nothing_is_left(tmp_path, scratch):
    link = zipfile.ZipInfo("link.csv")
    link.external_attr = 0o120777 << 16
    names = ("../../up.csv", f"{tmp_path}/absolute.csv", "..\\..\\back.csv")
    archive = save(tmp_path / "a.zip", zipped(dict.fromkeys(names, samples.tidy()) | {link: str(tmp_path)}))
    sources = find_patients([archive])
    assert [source.name for source in sources] == ["absolute", "back", "up"]
    (root,) = scratch.iterdir()
    assert root.stat().st_mode & 0o077 == 0 and list(tmp_path.iterdir()) == [archive]
    assert all(root in source.contents[0].resolve().parents for source in sources)
    del sources
    gc.collect()
    assert not list(scratch.iterdir())


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 1 << 20)
    blank = bytes(8 << 20)
    assert "200 times its size" in refusal(tmp_path, gzip.compress(blank), "a.gz")
    assert "200 times its size" in refusal(tmp_path, zipped({"a.csv": blank}), "a.zip")
    assert "10,000 entries" in refusal(tmp_path, zipped({f"{i}.md": "" for i in range(10_001)}), "a.zip")
    assert "12 folders" in refusal(tmp_path, zipped({"a/" * 20 + "a.csv": "x"}), "a.zip")
    nested = samples.tidy().encode()
    for _ in range(4):
        nested = gzip.compress(nested)
    assert "3 archives" in refusal(tmp_path, nested, "a.gz")


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped({"a.csv": text})])
def test_an_archive_caught_mid_write_gives_no_reading(tmp_path, pack):
    whole = pack(samples.tidy().encode())
    for size in range(4, len(whole), 7):
        assert "cut short" in refusal(tmp_path, whole[:size], "anna.zip")


def test_standard_input(flea, tmp_path):
    path = save(tmp_path / "anna.zip", zipped({"a.csv": samples.clarity()}))
    expected = flea("convert", path).stdout
    with path.open("rb") as stream:
        assert flea("convert", "-", "--out", path.with_suffix(".csv"), stdin=stream).returncode == 0
    assert path.with_suffix(".csv").read_text() == expected
    assert json.loads(flea("inspect", "-", "--json", input=samples.clarity()).stdout)["patient"] == "stdin"
    assert "Standard input is empty" in flea("inspect", "-", input="").stderr
    assert "Error: Standard input has no columns" in flea("inspect", "-", input="a,b\n1,2\n").stderr
    assert "is an input" in flea("convert", path, "--out", path).stderr


def test_what_a_killed_process_unpacked_is_swept_and_a_live_ones_is_not(tmp_path, scratch):
    archive = save(tmp_path / "anna.csv.gz", gzip.compress(samples.tidy().encode()))
    code = (
        "import sys; from flea_worker.readers import find_patients;"
        "held = find_patients(sys.argv[1:]); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    env = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen([sys.executable, "-c", code, archive], env=env, **pipes) as other:
        other.stdout.readline()
        find_patients([archive])
        gc.collect()
        assert len(list(scratch.rglob("anna.csv"))) == 1
        other.kill()
    find_patients([archive])
    gc.collect()
    assert not list(scratch.iterdir())
