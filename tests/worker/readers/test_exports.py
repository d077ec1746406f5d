"""Personal exports: Clarity, LibreView, CareLink, Nightscout and Tidepool."""

import json

import pytest

from flea.errors import InputError
from tests.worker.readers import samples
from tests.worker.readers.samples import (
    CURVE,
    at,
    contents,
    epoch_ms,
    libre_row,
    lines,
    noted,
    pairs,
    profile,
    read,
    refusal,
    treatment,
    utc,
)

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]


def test_clarity(tmp_path):
    extra = [f"40,{at(200)},EGV,Low,,,phone,Low,,,,,,", f"41,{at(205)},EGV,High,,,phone,,,,,,,"]
    record = read(tmp_path, samples.clarity(*extra))
    assert pairs(record.glucose_mg_dl) == [*READINGS, (200, 40), (205, 400)]  # and not the alert's 250
    assert pairs(record.fingerstick_mg_dl) == [(11, 133)]
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([(12, 4.5)], [(13, 18)])
    assert pairs(record.carbs_g) == [(14, 60)]


def test_clarity_in_german_and_mmol(tmp_path):
    text = lines(
        "Index;Zeitstempel (JJJJ-MM-TTThh:mm:ss);Ereignisart;Ereignisunterart;Glukosewert (mmol/l);"
        "Insulinwert (IE)",
        f"1;{at(0)};EGV;;5,5;",
        f"2;{at(5)};EGV;;Niedrig;",
        f"3;{at(6)};Insulin;Schnell wirkend;;2,5",
    )
    record = read(tmp_path, text)
    assert (pairs(record.glucose_mg_dl), pairs(record.bolus_u)) == ([(0, 99.0858), (5, 40)], [(6, 2.5)])


def test_libreview(tmp_path):
    record = read(tmp_path, samples.libreview(libre_row(400, 0, {4: "HI"}), libre_row(30, 4, {16: 3, 17: 1})))
    assert pairs(record.glucose_mg_dl)[:3] == [(0, 100), (7, 104), (15, 107)]  # the scan at 15 gives way
    assert pairs(record.glucose_mg_dl)[-1] == (400, 500)
    assert pairs(record.fingerstick_mg_dl) == [(20, 111)]  # and not the ketones
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([(22, 3.5), (30, 4)], [(23, 16)])
    assert pairs(record.carbs_g) == [(25, 55)]
    assert noted(record, "Insulin doses dropped for want of an amount: 1.")


def test_libreview_servings_need_their_size(tmp_path):
    text = samples.libreview(libre_row(40, 5, {10: 3}))
    assert "--serving-grams" in refusal(tmp_path, text)
    assert pairs(read(tmp_path, text, serving_g=12).carbs_g) == [(25, 55), (40, 36)]


def test_libreview_in_other_countries(tmp_path):
    clean = contents(read(tmp_path, samples.libreview()))
    assert contents(read(tmp_path, "Patient report\n" + samples.libreview(form="%m-%d-%Y %I:%M %p"))) == clean
    units = {4: " mg/dL", 5: " mg/dL", 14: " mg/dL", 15: " mmol/L"}
    unknown = read(
        tmp_path, samples.libreview(header=",".join(f"Sana{i}{units.get(i, '')}" for i in range(19)))
    )
    assert contents(unknown) == clean and noted(unknown, "by their position")
    german = lines(
        "Gerät;Gerätezeitstempel;Aufzeichnungstyp;Glukosewert-Verlauf mmol/L;Depotinsulin (Einheiten)",
        "Libre;13.03.2024 08:00;0;5,5;",
        "Libre;13.03.2024 08:01;4;;12,5",
    )
    record = read(tmp_path, german.encode("cp1252"))
    assert (pairs(record.glucose_mg_dl), pairs(record.long_acting_u)) == ([(0, 99.0858)], [(1, 12.5)])


def test_carelink_counts_a_bolus_once_and_no_priming_or_daily_total(tmp_path):
    record = read(tmp_path, samples.carelink())
    assert pairs(record.glucose_mg_dl) == READINGS
    assert pairs(record.bolus_u) == [(10, 4.5)]
    assert (pairs(record.carbs_g), pairs(record.fingerstick_mg_dl)) == ([(9, 45)], [(9, 140)])
    assert noted(record, "automatic basal is exported only as a total")
    unlabelled = samples.carelink().replace("CLOSED_LOOP_AUTO_INSULIN", "")
    assert pairs(read(tmp_path, unlabelled).bolus_u) == [(10, 4.5)]


def test_carelink_dual_boluses_and_markers(tmp_path):
    square = {"type": "Dual (square part)", "selected": "3", "number": "8", "lasts": "0:15:00"}
    normal = {"type": "Dual (normal part)", "selected": "2", "number": "8"}
    text = samples.carelink(
        (-3000, normal),  # the same number, long ago
        (0, normal),
        (1, normal | {"delivered": "2"}),
        (1, square),
        (16, square | {"delivered": "3"}),
        (30, {"marker": "Insulin: 4,00"}),
        (31, {"marker": "Meal: 40,00grams"}),
    )
    record = read(tmp_path, text)
    assert pairs(record.bolus_u) == [(0, 2), (6, 1), (11, 1), (16, 1), (30, 4)]
    assert pairs(record.carbs_g) == [(31, 40)]


def test_carelink_basal_under_temporary_rates_and_suspension(tmp_path):
    text = samples.carelink(
        (0, {"basal": "1,0"}),
        (10, {"temp": "50", "temp_type": "Percent", "temp_for": "0:30:00"}),
        (20, {"basal": "2,0"}),
        (50, {"suspend": "USER_SUSPEND"}),
        (60, {"suspend": "NORMAL_PUMPING"}),
        (70, {"temp": "0,3", "temp_type": "Rate", "temp_for": "0:10:00"}),
    )
    expected = [(0, 1), (10, 0.5), (20, 1), (40, 2), (50, 0), (60, 2), (70, 0.3), (80, 2)]
    assert rates_from_start(read(tmp_path, text)) == expected


def nightscout(folder, treatments=(), profiles=None, entries=(), **options):
    site = {
        "entries": [*samples.entries(), *entries],
        "treatments": list(treatments),
        "profile": [profile()] if profiles is None else profiles,
    }
    return read(folder, site, "site.json", **options)


def rates_from_start(record):
    return [pair for pair in pairs(record.basal_u_per_h) if pair[0] >= 0]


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


@pytest.mark.parametrize("per_minute", [60_000, 1])
def test_tidepool_from_the_api_or_a_download(tmp_path, per_minute):
    nutrition = {"carbohydrate": {"net": 25, "units": "grams"}}
    data = samples.tidepool(
        {
            "type": "food",
            "time": utc(50),
            "nutrition": json.dumps(nutrition) if per_minute == 1 else nutrition,
        },
        {"type": "smbg", "time": utc(51), "value": 150, "units": "mg/dL"},
        {
            "type": "insulin",
            "time": utc(52),
            "dose": {"total": 14},
            "formulation": {"simple": {"actingType": "long"}},
        },
        per_minute=per_minute,
    )
    record = read(tmp_path, data, "tidepool.json")
    assert record.glucose_mg_dl.values == pytest.approx(CURVE, abs=1e-3)
    assert pairs(record.bolus_u) == [(10, 2), (15, 0.5), (20, 0.5)]
    assert pairs(record.basal_u_per_h)[:3] == [(0, 0.9), (60, 0), (90, 1.5)]
    assert pairs(record.carbs_g) == [(10, 40), (50, 25)]
    assert (pairs(record.fingerstick_mg_dl), pairs(record.long_acting_u)) == ([(51, 150)], [(52, 14)])
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-13T09:00:00+01:00"]
