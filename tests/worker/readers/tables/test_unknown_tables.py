"""The reader of unknown tables never guesses wrongly, and leaves no sensor's readings unread."""

import math
from datetime import timedelta

import openpyxl
import pytest

from flea_worker.readers import find_patients, read_record
from tests.worker.readers.samples import START, at, lines, noted, pairs, read, refusal, save

TRACE = [round(140 + 45 * math.sin(i / 7)) + i % 3 for i in range(48)]
MMOL = [round(value / 18, 1) for value in TRACE]
STICKS = lines(f"{at(0)},171", f"{at(215)},95", f"{at(590)},188", f"{at(800)},143")


def table(header, *columns, step_min=5):
    rows = zip(*columns, strict=True)
    return lines(header, *(",".join([at(step_min * i), *map(str, row)]) for i, row in enumerate(rows)))


def sparse(values):
    return [values.get(i, "") for i in range(48)]


@pytest.mark.parametrize(
    "header",
    [
        "time,mg/dl",
        "date,Cukier (mg/dL)",
        "DataDtTm,CGMValue",
        "Timestamp,Dexcom GL",
        "When,Sugar",
        "time,Real-time glucose (mg/dL)",
        "time,Calibrated sensor value",
        "time,Value",
    ],
)
def test_glucose_is_recognised_by_unit_and_rhythm(tmp_path, header):
    record = read(tmp_path, table(header, TRACE))
    assert record.glucose_mg_dl.values.tolist() == TRACE
    assert bool(record.warnings) == header.endswith(",Value")  # nothing but the values says so


def test_glc_in_mmol_beside_one_id(tmp_path):
    record = read(tmp_path, table("time,glc,ID", [6.1, 6.3, 7.1], [7] * 3))
    assert record.glucose_mg_dl.values.round(1).tolist() == [109.9, 113.5, 127.9]


def test_a_column_of_units_and_a_column_of_types(tmp_path):
    kinds = ["CGM"] * 46 + ["Calibration", "Carbs"]
    text = table("DeviceDtTm,RecordType,Value,Units", kinds, [*MMOL[:47], 12], ["mmol/L"] * 47 + ["g"])
    record = read(tmp_path, text)
    assert (len(record.glucose_mg_dl), len(record.fingerstick_mg_dl)) == (46, 1)
    text = table("time,type,value", ["cgm"] * 47 + ["carbs"], [*TRACE[:47], 60])
    for columns in ((), (("glucose", "value"),)):
        assert read(tmp_path, text, columns=columns).glucose_mg_dl.values.tolist() == TRACE[:47]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("value", [62 + i * 7 % 19 for i in range(48)]),
        ("Heart rate avg", TRACE),
        ("Ketones (mmol/L)", MMOL),
        ("Predicted glucose (mg/dL)", TRACE),
        ("Meter (mg/dL)", TRACE),
        ("Blutdruck", TRACE),
    ],
)
def test_other_numbers_are_not_taken_for_glucose(tmp_path, header, values):
    assert header in refusal(tmp_path, table(f"time,{header}", values))


@pytest.mark.parametrize("header", ["BG", "Glucose (mg/dL)", "Blood sugar", "Reading (mg/dL)", "Value"])
def test_a_meters_log_is_no_sensor_and_nobody_is_told_to_map_it(tmp_path, header):
    assert "--columns" not in refusal(tmp_path, f"time,{header}\n{STICKS}")


def test_a_meters_column_or_file_beside_the_sensors(tmp_path):
    for header in ("CGM", "Interstitial reading", "Sugar (mg/dL)"):
        record = read(tmp_path, table(f"time,BG,{header}", sparse({3: 171, 5: 188}), TRACE))
        assert record.glucose_mg_dl.values.tolist() == TRACE
        assert pairs(record.fingerstick_mg_dl) == [(15, 171), (25, 188)]
    save(tmp_path / "p/anna_cgm.csv", table("time,CGM", TRACE))
    save(tmp_path / "p/anna_fingersticks.csv", f"time,BG\n{STICKS}")
    record = read_record(tmp_path / "p")
    assert (len(record.glucose_mg_dl), len(record.fingerstick_mg_dl)) == (48, 4)


@pytest.mark.parametrize("header", ["Libre", "Arm"])
def test_a_second_sensor_cannot_go_unread_unless_that_is_asked(tmp_path, header):
    text = table(f"time,glucose_mg_dl,{header}", TRACE, TRACE[::-1])
    assert "both look like a sensor's" in refusal(tmp_path, text)
    assert read(tmp_path, text, columns=(("glucose", header),)).glucose_mg_dl.values.tolist() == TRACE[::-1]
    assert read(tmp_path, text, columns=(("ignore", header),)).glucose_mg_dl.values.tolist() == TRACE


def test_copies_counters_and_forecasts_are_no_second_sensor(tmp_path):
    text = table("time,glucose_mg_dl,mmol,row,forecast", TRACE, MMOL, range(100, 148), TRACE[::-1])
    assert noted(read(tmp_path, text), "Columns not read: 'mmol', 'row', 'forecast'")


def test_a_section_above_or_below_is_never_passed_over_or_misread(tmp_path):
    known, unknown = table("time,glucose,bolus", TRACE, sparse({})), table("Moment time,Pomiar", TRACE)
    assert "above the header" in refusal(tmp_path, f"{unknown}\n{known}")
    for below in (unknown, table("Start time,a,b,c,d", *[TRACE] * 4)):
        assert "row 51, starts a table with other columns" in refusal(tmp_path, f"{known}\n{below}")
    with_units = known.replace("\n", "\ndatetime,mg/dL,U\n", 1)
    assert len(read(tmp_path, with_units).glucose_mg_dl) == 48


def test_a_sheet_of_readings_is_read_or_refused(tmp_path):
    def workbook(header, moment):
        book = openpyxl.Workbook()
        book.active.append(["date", "bolus"])
        book.active.append([START, 2])
        sheet = book.create_sheet()
        for row in [header, *([moment(i), value] for i, value in enumerate(TRACE))]:
            sheet.append(row)
        book.save(tmp_path / "anna.xlsx")
        return (tmp_path / "anna.xlsx").read_bytes()

    timed = workbook(["date", "mg/dl"], lambda i: START + timedelta(minutes=5 * i))
    assert len(read(tmp_path, timed, "anna.xlsx").glucose_mg_dl) == 48
    assert "sheet 2 seems to hold" in refusal(tmp_path, workbook(["slot", "CGM"], str), "anna.xlsx")


@pytest.mark.parametrize(
    ("header", "doses"),
    [
        ("Total Bolus (U)", {0: 24.5}),
        ("Bolus", {16: 24.5, 40: 31}),  # at midnight
        ("Total bolus", {3: 8, 27: 9, 51: 7}),
    ],
)
def test_a_days_total_is_no_dose(tmp_path, header, doses):
    text = table(f"time,CGM,{header}", TRACE * 2, [doses.get(i, "") for i in range(96)], step_min=60)
    record = read(tmp_path, text)
    assert not len(record.bolus_u) and "daily totals" in record.warnings[0]
    assert len(read(tmp_path, text, columns=(("bolus_u", header),)).bolus_u) == len(doses)


def test_running_and_repeated_totals_are_no_doses_but_a_whole_bolus_is(tmp_path):
    for totals in ([31.5] * 48, [4] * 20 + [9.5] * 28):
        assert not len(read(tmp_path, table("time,CGM,Bolus", TRACE, totals)).bolus_u)
    record = read(tmp_path, table("time,CGM,Total Bolus Delivered", TRACE, sparse({2: 4, 30: 6})))
    assert pairs(record.bolus_u) == [(10, 4), (150, 6)]


def test_a_meals_calories_are_no_exercise(tmp_path):
    meal, burnt = (sparse({2: 60}), sparse({2: 520})), [6 + i % 4 for i in range(48)]
    assert not len(read(tmp_path, table("time,CGM,Carbs,Calories (kcal)", TRACE, *meal)).calories_kcal)
    both = table("time,CGM,Carbs,Calories,Calories (Activity)", TRACE, *meal, burnt)
    for text in (both, table("time,CGM,Carbs,Calories", TRACE, meal[0], burnt)):
        assert read(tmp_path, text).calories_kcal.values.tolist() == burnt


def test_each_patient_of_a_table_is_judged_alone(tmp_path):
    rows = [f"{who},{at(5 * i)},{value + who}" for i, value in enumerate(TRACE) for who in (1, 60)]
    sources = find_patients([save(tmp_path / "all.csv", lines("PtID,DeviceDtTm,Value", *rows))])
    assert [source.read().glucose_mg_dl.values[0] for source in sources] == [141, 200]
