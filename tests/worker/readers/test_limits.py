"""Input past a limit is refused, and damaged input never ends in a traceback."""

import contextlib
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flea.errors import InputError
from flea_worker.inspection import describe, inspect_record
from flea_worker.readers import read_record
from flea_worker.readers.limits import MAX_FILE_BYTES
from tests.worker.readers import samples
from tests.worker.readers.samples import EVERY_FORMAT, noted, pairs, read, refusal, save


def test_a_meal_in_2204_is_dropped_and_a_reading_in_2204_refused(tmp_path):
    record = read(tmp_path, samples.tidy() + "2204-03-13T08:00:00,,,,50\n")
    assert pairs(record.carbs_g) == [(0, 45)]
    assert noted(record, "Meals dropped as over 30 days outside the readings' span: 1.")
    message = refusal(tmp_path, samples.tidy() + "2204-03-13T08:00:00,100,,,\n")
    assert "2204-03-13" in message and "30 years" in message


def test_an_old_basal_rate_still_holds(tmp_path):
    record = read(
        tmp_path,
        "time,glucose_mg_dl,basal_u_per_h\n2019-01-01 00:00,,2\n2020-01-01 00:00,,0.7\n2024-03-13 08:00,99,",
    )
    assert pairs(record.basal_u_per_h) == [(-30 * 1440, 0.7)]


def test_a_huge_file_is_refused_unread(tmp_path):
    path = save(tmp_path / "anna.csv", samples.tidy())
    os.truncate(path, MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="2 GiB"):
        read_record(path)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", "[" * 100_000, "64 levels"),
        ("a.json", '[{"sgv": 100, "x": ' + "[" * 70 + "]" * 70 + "}]", "64 levels"),
        ("a.json", '[{"sgv": ' + "9" * 5000 + "}]", "digits"),
        ("a.json", '[{"sgv": 100, "date": 1710316800000},', "cut short"),
        ("a.json", '[{"sgv": 100},\n{"sgv": oops}]', "not valid JSON at line 2"),
        ("a.json", '{"name": "Secretname"}', "The keys found are 'name'."),
        ("a.xml", '<patient id="1">' + "<a>" * 100, "64 levels"),
        ("a.xml", '<!DOCTYPE p [<!ENTITY a "aa">]><patient id="1">&a;</patient>', "entities"),
        ("a.xml", '<patient id="1"><meal>', "not valid XML"),
        ("a.csv", "x" * 1_200_000, "1,000,000 characters"),
        ("a.csv", "time,glucose_mg_dl\n" + "," * 2000, "1,000 cells"),
    ],
    ids=lambda value: value[:20],
)
def test_past_a_limit(tmp_path, name, text, cause):
    assert cause in refusal(tmp_path, text, name)


def test_json_longer_than_a_block_is_read_whole(tmp_path):
    entries = [
        {"sgv": 100 + i % 50, "date": samples.epoch_ms(5 * i), "note": "},{ " * 200} for i in range(3000)
    ]
    assert read(tmp_path, entries, "a.json").glucose_mg_dl.values.tolist() == [e["sgv"] for e in entries]


JUNK = [
    "",
    '"',
    ",",
    ";",
    "\n",
    "\0",
    "-",
    "9999999999",
    "1e999",
    "null",
    "[]",
    "{}",
    "²",
    "٣",
    ":",
    "<",
    "Low",
]


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(EVERY_FORMAT)),
    st.lists(
        st.tuples(st.integers(0, 10_000), st.integers(0, 12), st.sampled_from(JUNK)), min_size=1, max_size=4
    ),
)
def test_a_damaged_file_gives_a_sound_record_or_a_message(tmp_path_factory, name, damage):
    text = EVERY_FORMAT[name][1]
    for place, length, junk in damage:
        place %= len(text)
        text = text[:place] + junk + text[place + length :]
    with contextlib.suppress(InputError):
        record = read(tmp_path_factory.getbasetemp(), text, name)
        assert describe(inspect_record(record))
        for entries in samples.contents(record).values():
            assert [time for time, _ in entries] == sorted({time for time, _ in entries})
            assert all(0 <= value <= 100_000 for _, value in entries)
