"""Nightscout's entries, treatments and profiles, whoever uploads them."""

import json

import pytest

from flea.errors import InputError
from tests.worker.readers import samples
from tests.worker.readers.devices.exports import rates_from_start
from tests.worker.readers.samples import (
    CURVE,
    at,
    epoch_ms,
    lines,
    noted,
    pairs,
    profile,
    read,
    treatment,
)

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]


def nightscout(folder, treatments=(), profiles=None, entries=(), **options):
    site = {
        "entries": [*samples.entries(), *entries],
        "treatments": list(treatments),
        "profile": [profile()] if profiles is None else profiles,
    }
    return read(folder, site, "site.json", **options)


def test_nightscout_entries(tmp_path):
    entries = [
        {"sgv": CURVE[0], "date": epoch_ms(0) + 4000, "_id": "a copy"},
        {"type": "sgv", "sgv": 10, "date": epoch_ms(200)},
        {"type": "sgv", "sgv": 38, "date": epoch_ms(205)},
        {"type": "sgv", "sgv": 150, "date": epoch_ms(210), "isValid": False},
        {"type": "cal", "slope": 800, "date": epoch_ms(215)},
        {"type": "mbg", "mbg": 123, "date": epoch_ms(220)},
        {"sgv": "140", "date": {"$numberLong": str(epoch_ms(225))}, "dateString": "03/04/2024 1:00 AM"},
        {"sgv": 145, "dateString": at(230 + 120) + "+0200"},
    ]
    record = nightscout(tmp_path, entries=entries)
    assert pairs(record.glucose_mg_dl) == [*READINGS, (225, 140), (230, 145)]
    assert pairs(record.fingerstick_mg_dl) == [(220, 123)]
    assert noted(record, "Sensor error codes dropped: 2.")


def test_nightscout_one_record_a_line_with_its_own_offset(tmp_path):
    text = lines(*(json.dumps(entry | {"utcOffset": -300}) for entry in samples.entries()))
    record = read(tmp_path, text, "site.jsonl")
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-13T03:00:00-05:00"]


def test_nightscout_treatments(tmp_path):
    record = nightscout(
        tmp_path,
        [
            treatment(0, "Note", insulin=2, carbs=None, _id="a"),
            {"eventType": "Bolus", "created_at": at(60.1) + "+01:00", "insulin": 2, "_id": "b"},
            treatment(5, "SMB", insulin=0.3, bolus={"amount": 0.3}),
            treatment(6, "Meal Bolus", insulin=9, carbs=90, isValid=False),
            treatment(7, "Carb Correction", carbs="15"),
            treatment(20, "Combo Bolus", insulin=1, relative=6, duration=10),
            treatment(40, "BG Check", glucose=5.5, glucoseType="Finger", units="mmol"),
            treatment(45, "Bolus Wizard", glucose=150, glucoseType="Sensor"),
            treatment(50, "Bolus", insulin=20, insulinInjections='[{"insulin": "Lantus", "units": 20}]'),
        ],
    )
    assert pairs(record.bolus_u) == [(0, 2), (5, 0.3), (20, 1), (25, 0.5), (30, 0.5)]
    assert (pairs(record.carbs_g), pairs(record.long_acting_u)) == ([(7, 15)], [(50, 20)])
    assert pairs(record.fingerstick_mg_dl) == [(40, 99.0858)]


def test_nightscout_temporary_basals(tmp_path):
    temps = [
        treatment(0, "Temp Basal", duration=30, absolute=0),
        treatment(10, "Temp Basal", duration=10, rate=3),  # cuts the first short for good
        treatment(50, "Temp Basal", duration=60, percent=-50),
        treatment(70, "Temp Basal"),
    ]
    record = nightscout(tmp_path, reversed(temps))
    assert rates_from_start(record) == [(0, 0), (10, 3), (20, 1), (50, 0.5), (60, 1), (70, 2)]
    assert not len(record.bolus_u)


def test_nightscout_schedule_runs_in_the_profiles_zone(tmp_path):
    record = nightscout(tmp_path, profiles=[profile("ETC/GMT-2", Day={"00:00": 1, "10:30": 2})])
    assert rates_from_start(record) == [(30, 2)]
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-13T10:00:00+02:00"]
    with pytest.raises(InputError, match="--timezone"):
        nightscout(tmp_path, profiles=[profile("Mars")])


def test_nightscout_schedule_follows_a_clock_change(tmp_path):
    later = [{"sgv": 100, "date": epoch_ms(19 * 1440)}]
    record = nightscout(tmp_path, profiles=[profile("Europe/Madrid")], entries=later)
    rises = record.iso_times(record.basal_u_per_h.times_s[record.basal_u_per_h.values == 2])
    assert rises[-3:] == [
        "2024-03-30T09:00:00+01:00",
        "2024-03-31T09:00:00+02:00",
        "2024-04-01T09:00:00+02:00",
    ]


def test_nightscout_profile_switches(tmp_path):
    inline = json.dumps({"basal": [{"time": "00:00", "value": 1}, {"time": "08:00", "value": 4}]})
    switches = [
        treatment(10, "Profile Switch", profile="Ill"),
        treatment(20, "Profile Switch", profile="Day", percentage=50, duration=10),
        treatment(50, "Profile Switch", profile="x", profileJson=inline, timeshift=1),
    ]
    profiles = [
        profile(start=40, Day={"00:00": 1}, Ill={"00:00": 5}),
        profile(Day={"00:00": 1}, Ill={"00:00": 3}),
    ]
    record = nightscout(tmp_path, switches, profiles)
    assert rates_from_start(record) == [(10, 3), (20, 0.5), (30, 3), (40, 5), (50, 1), (60, 4)]


def test_nightscout_profile_does_not_reach_back_before_its_start(tmp_path):
    record = nightscout(tmp_path, profiles=[profile(start=30)])
    assert pairs(record.basal_u_per_h) == [(30, 1), (60, 2)]
    assert noted(record, "unknown before the first profile")
