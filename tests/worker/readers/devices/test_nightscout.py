"""What each of Nightscout's uploaders means, and Nightscout's CSV."""

import json

import pytest

from flea_worker.readers import read_record
from tests.worker.readers import samples
from tests.worker.readers.devices.exports import DAY, READINGS, changes, nightscout_entries, units, warned
from tests.worker.readers.samples import epoch_ms, lines, noted, pairs, profile, read, save, treatment, utc


def site(folder, *treatments, profiles=None, entries=(), **options):
    profiles = [profile(Day={"00:00": 1})] if profiles is None else profiles
    content = {"entries": [*samples.entries(), *entries], "treatments": treatments, "profile": profiles}
    return read(folder, content, "site.json", **options)


@pytest.mark.parametrize(
    ("stop", "start"),
    [
        ({"notes": "PumpSuspend"}, {"notes": "PumpResume"}),
        ({"notes": "PumpSuspend 722 ", "_type": "PumpSuspend"}, {"notes": "PumpResume 722 "}),
        ({"eventType": "Basal Suspension"}, {"eventType": "Basal Resume"}),
        ({"eventType": "Suspend Pump"}, {"eventType": "Resume Pump"}),
        ({"eventType": "Temp Basal", "reason": "suspend", "duration": 60}, {}),
    ],
)
def test_suspensions_in_each_spelling(tmp_path, stop, start):
    chat = treatment(5, "Note", notes="PumpSuspend tomorrow for the swim")
    record = site(tmp_path, treatment(20, "Note") | stop, treatment(80, "Note") | start, chat)
    assert changes(record.basal_u_per_h) == [(20, 0), (80, 1)]


def test_a_suspension_outlasts_a_zero_rate_and_ends_at_the_next_real_one(tmp_path):
    temps = [treatment(m, "Temp Basal", duration=10, absolute=rate) for m, rate in ((30, 0), (60, 2))]
    record = site(tmp_path, treatment(20, "Note", notes="PumpSuspend"), *temps)
    assert changes(record.basal_u_per_h) == [(20, 0), (60, 2), (70, 1)]
    assert noted(record, "no logged end")


def test_loop_delivers_its_amount_and_spreads_a_square_bolus(tmp_path):
    temps = [
        treatment(5 * i, "Temp Basal", duration=5, absolute=0.9, amount=0.05 * (i % 2)) for i in range(12)
    ]
    stale = treatment(0, "Temp Basal", duration=30, absolute=0.9)  # uploaded while it ran
    square = treatment(70, "Correction Bolus", insulin=6, programmed=8, type="square", duration=30)
    record = site(
        tmp_path, *temps, stale, square, treatment(1, "Bolus", insulin=2, type="normal", duration=1.3)
    )
    assert units(record.basal_u_per_h, 0, 60) == 0.3
    assert pairs(record.bolus_u) == [(1, 2), *((m, 1) for m in range(75, 101, 5))]


def test_androidaps_durations_are_exact(tmp_path):
    temps = [
        treatment(i * 299 / 60, "Temp Basal", duration=4, durationInMilliseconds=299_000, absolute=0)
        for i in range(13)
    ]
    assert units(site(tmp_path, *temps).basal_u_per_h, 0, 60) == 0


@pytest.mark.parametrize(
    "lasts", [{"duration": 60}, {"duration": 3_600_000}, {"durationInMilliseconds": 3.6e6}]
)
def test_extended_carbs(tmp_path, lasts):
    record = site(tmp_path, treatment(0, "Meal Bolus", carbs=60, **lasts))
    assert pairs(record.carbs_g) == [(0, 15), (15, 15), (30, 15), (45, 15)]


def test_carbs_beside_a_long_bolus_are_eaten_at_once(tmp_path):
    dual = treatment(
        0, "Meal Bolus", carbs="60", insulin="5", duration="60", square={"amount": 3, "duration": 15}
    )
    record = site(tmp_path, dual, treatment(30, "Carb Correction", carbs=20, absorptionTime=180))
    assert pairs(record.carbs_g) == [(0, 60), (30, 20)]
    assert pairs(record.bolus_u) == [(0, 2), (5, 1), (10, 1), (15, 1)]


def test_priming_and_carb_equivalents_never_entered_the_body(tmp_path):
    meals = [(0, 40, "meal"), (60, 10, "fat"), (90, 10, "fat")]
    record = site(
        tmp_path,
        treatment(5, "Correction Bolus", insulin=0.7, type="PRIMING"),
        treatment(6, "Correction Bolus", insulin=2, notes="Priming"),
        treatment(7, "Correction Bolus", insulin=16, isBasalInsulin=True),
        *(treatment(m, "Carb Correction", carbs=g, id=key, enteredBy="Trio") for m, g, key in meals),
    )
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([], [(7, 16)])
    assert pairs(record.carbs_g) == [(0, 40)]


def test_percentages_follow_the_schedule(tmp_path):
    openaps = treatment(0, "Temp Basal", duration="10", rate=20, percent="20", raw_rate={"temp": "percent"})
    androidaps = treatment(50, "Temp Basal", duration=30, rate=1.5, percent=50)
    record = site(tmp_path, openaps, androidaps, profiles=[profile()])
    assert changes(record.basal_u_per_h) == [(0, 0.2), (10, 1), (50, 1.5), (60, 3), (80, 2)]


def test_a_switchs_stand_in_zone_gives_way_to_the_true_one(tmp_path):
    def rise(zone, **options):
        basal = [{"time": "00:00", "value": 1}, {"time": "09:00", "value": 2}]
        switch = treatment(-60, "Profile Switch", profileJson=json.dumps({"timezone": zone, "basal": basal}))
        record = site(tmp_path, switch, entries=[{"sgv": 99, "date": epoch_ms(20 * DAY + 300)}], **options)
        return [m - 20 * DAY for m, rate in pairs(record.basal_u_per_h) if rate == 2][-1], record

    assert rise("Africa/Algiers", profiles=[profile("Europe/Berlin")])[0] == -60  # 07:00 UTC, in summer time
    assert rise("Africa/Algiers", profiles=[], timezone="Europe/Berlin")[0] == -60
    assert rise("Africa/Abidjan", profiles=[profile("Europe/Berlin")])[0] == 60  # the patient travelled
    assert warned(rise("Africa/Algiers", profiles=[])[1], "--timezone")


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_entries_as_csv(tmp_path, separator):
    record = read(tmp_path, nightscout_entries(separator), "entries.csv")
    assert (record.format, pairs(record.glucose_mg_dl)) == ("Nightscout", READINGS)


def test_entries_that_are_cut_short_or_went_through_a_spreadsheet(tmp_path):
    text = nightscout_entries()
    cut = read(tmp_path, text[: text.rindex(',"Flat"') - 1], "entries.csv")
    assert pairs(cut.glucose_mg_dl) == READINGS[1:] and warned(cut, "cut short")
    rounded = lines(*(f"{utc(m)},1.71E+12,{g},Flat," for m, g in READINGS))
    assert pairs(read(tmp_path, rounded, "entries.csv").glucose_mg_dl) == READINGS


def test_treatments_in_a_csv_file_as_json_or_as_a_table(tmp_path):
    save(tmp_path / "entries.csv", nightscout_entries())
    save(tmp_path / "treatments.csv", [treatment(12, "Bolus", insulin=3.5)])
    assert pairs(read_record(tmp_path).bolus_u) == [(12, 3.5)]
    rows = (f"a,Bolus,{utc(12)},3.5,,", f"b,Temp Basal,{utc(20)},,30,0.4")
    save(tmp_path / "treatments.csv", lines("_id,eventType,created_at,insulin,duration,absolute", *rows))
    record = read_record(tmp_path)
    assert (pairs(record.bolus_u), pairs(record.basal_u_per_h)) == ([(12, 3.5)], [(20, 0.4), (50, 0)])


@pytest.mark.parametrize(
    ("fields", "total_u"),
    [
        ({"enteredinsulin": "3", "splitExt": "100", "relative": 2}, 3),
        ({"enteredinsulin": "4.5", "insulin": 1.5, "splitExt": "67", "relative": 2}, 4.5),
        ({"enteredinsulin": 3, "splitExt": 100}, 3),
        ({"enteredinsulin": 1, "splitExt": 100, "relative": 2}, 1),
        ({"enteredinsulin": 3, "splitExt": 100, "relative": 4}, 2),
        ({"enteredinsulin": 3, "insulin": 3, "splitExt": 0, "relative": 0}, 3),
    ],
)
def test_a_combo_bolus_whose_rate_is_a_stand_in_or_missing(tmp_path, fields, total_u):
    site = samples.nightscout() | {"treatments": [treatment(10, "Combo Bolus", duration=30, **fields)]}
    assert read(tmp_path, site, "site.json").bolus_u.values.sum() == pytest.approx(total_u)


def test_an_extended_bolus_that_androidaps_stopped_gives_only_what_ran(tmp_path):
    treatments = [
        treatment(minutes, "Combo Bolus", duration=lasts, splitExt=100, enteredinsulin=dose, relative=dose)
        for minutes, lasts, dose in ((10, 60, 6), (20, 0, 0), (20, 60, 1.2))
    ]
    record = read(tmp_path, samples.nightscout() | {"treatments": treatments}, "site.json")
    assert pairs(record.bolus_u)[:3] == [(15, 0.5), (20, 0.5), (25, 0.1)]
    assert record.bolus_u.values.sum() == pytest.approx(2.2)
