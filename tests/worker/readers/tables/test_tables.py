"""Tidy CSV and other tables, as people really save them."""

import io
import random
import re
from datetime import timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea_worker.readers import read_record
from flea_worker.readers.tables.tidy import write_tidy
from flea_worker.record import Record, Series
from tests.worker.readers import samples
from tests.worker.readers.samples import (
    CURVE,
    EVERY_FORMAT,
    START,
    at,
    contents,
    lines,
    noted,
    pairs,
    read,
    refusal,
)


def test_tidy_tells_blank_from_zero(tmp_path):
    record = read(tmp_path, samples.tidy())
    assert (record.name, record.format) == ("anna", "tidy CSV")
    assert pairs(record.glucose_mg_dl) == [(5 * i, g) for i, g in enumerate(CURVE)]
    assert pairs(record.bolus_u) == [(0, 2.5), (30, 0)]
    assert pairs(record.basal_u_per_h) == [(0, 0.8), (15, 0), (30, 1.25)]
    assert pairs(record.carbs_g) == [(0, 45)]
    assert record.notes == ()


def semicolons(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def shuffled(text):
    header, *rows = text.splitlines()
    random.Random(1).shuffle(rows)
    return lines(header, *rows)


def respelled(form):
    return lambda text: re.sub(
        r"2024-03-13T(\d\d):(\d\d):00", lambda m: at(int(m[1]) * 60 + int(m[2]) - 480, form), text
    )


ANY_TEXT = {
    "bom": lambda text: "\ufeff" + text,
    "two boms": lambda text: "\ufeff\ufeff" + text,
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without bom": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "empty lines": lambda text: text.replace("\n", "\n\n \n"),
    "no last line end": str.rstrip,
}
ANY_TABLE = {
    "title": lambda text: ("Résumé of Anna\n\n" + text).encode("cp1252"),
    "capitals": str.upper,
    "semicolons": lambda text: text if ";" in text else semicolons(text),
    "tabs": lambda text: text.replace(";" if ";" in text else ",", "\t"),
    "spaces": lambda text: text.replace(";", " ; ") if ";" in text else text.replace(",", " , "),
}
TIDY_ONLY = {
    "shuffled": shuffled,
    "twice": lambda text: text + text,
    "quoted": lambda text: lines(*('"' + row.replace(",", '","') + '"' for row in text.splitlines())),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "totals": lambda text: text + "Total,3000,2.5,,45\n",
    "units in cells": lambda text: text.replace("2.5,0.8,45", "2.5 U,0.8 U/h,45g"),
    **{
        form: respelled(form)
        for form in (
            *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H.%M", "%Y/%m/%d %H:%M:%S.000"),
            *("%d %b %Y %H:%M", '"%a, %B %d, %Y %I:%M %p"', "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S"),
        )
    },
    "serial days": lambda text: re.sub(
        r"2024-03-13T(\d\d):(\d\d):00", lambda m: f"{45364 + int(m[1]) / 24 + int(m[2]) / 1440:.8f}", text
    ),
}
CHANGES = ANY_TEXT | ANY_TABLE | TIDY_ONLY


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_a_file_saved_another_way_gives_the_same_record(tmp_path, name):
    format_name, text = EVERY_FORMAT[name]
    clean = read(tmp_path, text, name)
    assert clean.format == format_name
    assert len(clean.glucose_mg_dl) >= 24
    for change in CHANGES if name == "tidy.csv" else ANY_TEXT | (ANY_TABLE if ".csv" in name else {}):
        assert contents(read(tmp_path, CHANGES[change](text), name)) == contents(clean), change


def test_common_headers_are_recognised(tmp_path):
    record = read(tmp_path, samples.table())
    assert pairs(record.glucose_mg_dl)[0] == (0, round(5.6 * 18.0156, 4))
    assert (pairs(record.bolus_u), pairs(record.carbs_g)) == ([(10, 3.5)], [(10, 40)])
    assert noted(record, "Columns not read: 'Remark'")


def test_other_headers_are_shown_and_can_be_mapped(tmp_path):
    text = lines("Secretname's diary", "When,Sugar,Shot", f"{at(0)},120,2", f"{at(5)},125,")
    message = refusal(tmp_path, text)
    assert "'When', 'Sugar', 'Shot'" in message and "--columns" in message and "Secretname" not in message
    columns = (("time", "when"), ("glucose", "Sugar"), ("bolus_u", "Shot"))
    record = read(tmp_path, text, columns=columns)
    assert (pairs(record.glucose_mg_dl), pairs(record.bolus_u)) == ([(0, 120), (5, 125)], [(0, 2)])
    assert "Did you mean 'Shot'?" in refusal(tmp_path, text, columns=(*columns[:2], ("bolus_u", "Shoot")))
    assert "Did you mean 'bolus_u'?" in refusal(tmp_path, text, columns=(("bolus", "Shot"),))


def test_two_glucose_columns_need_a_choice(tmp_path):
    text = lines("time,BG,CGM", f"{at(0)},120,131")
    assert "--columns glucose=HEADER" in refusal(tmp_path, text)
    assert pairs(read(tmp_path, text, columns=(("glucose", "CGM"),)).glucose_mg_dl) == [(0, 131)]


def test_a_type_column_sets_finger_sticks_apart(tmp_path):
    record = read(tmp_path, lines("time,glucose,type", f"{at(0)},120,sensor", f"{at(2)},140,Calibration"))
    assert (pairs(record.glucose_mg_dl), pairs(record.fingerstick_mg_dl)) == ([(0, 120)], [(2, 140)])


def test_workbook_with_a_sheet_for_each_signal(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["My diary"])
    book.active.append(["Date", "Time", "Glucose (mmol/L)"])
    for minutes, mmol_l in ((0, 5), (5, 10)):
        book.active.append([START.date(), (START + timedelta(minutes=minutes)).time(), mmol_l])
    doses = book.create_sheet()
    doses.append(["Timestamp", "Bolus"])
    doses.append([START, 1.234])
    book.save(tmp_path / "anna.xlsx")
    record = read_record(tmp_path / "anna.xlsx")
    assert pairs(record.glucose_mg_dl) == [(0, 90.078), (5, 180.156)]
    assert pairs(record.bolus_u) == [(0, 1.234)]

    book.copy_worksheet(book.active)
    book.save(tmp_path / "two.xlsx")
    assert "readings on 2 sheets" in refusal(tmp_path, (tmp_path / "two.xlsx").read_bytes(), "two.xlsx")
    assert "damaged" in refusal(tmp_path, (tmp_path / "anna.xlsx").read_bytes()[:900], "cut.xlsx")


def column(header, values, step_min=5):
    return lines(f"time,{header}", *(f"{at(step_min * i)},{value}" for i, value in enumerate(values)))


def beside_glucose(header, values, step_min=5):
    return column(f"glucose_mg_dl,{header}", [f"{100 + i},{v}" for i, v in enumerate(values)], step_min)


def test_an_unstated_glucose_unit_is_evident_or_asked_for(tmp_path):
    assert pairs(read(tmp_path, column("glucose", [5, 10])).glucose_mg_dl) == [(0, 90.078), (5, 180.156)]
    assert pairs(read(tmp_path, column("glucose", [90, 45])).glucose_mg_dl) == [(0, 90), (5, 45)]
    unclear = column("glucose", [28, 30, 32])
    assert "--glucose-unit" in refusal(tmp_path, unclear)
    assert pairs(read(tmp_path, unclear, glucose_unit="mg/dL").glucose_mg_dl)[0] == (0, 28)
    assert pairs(read(tmp_path, unclear, glucose_unit="mmol/L").glucose_mg_dl)[1] == (5, 540.468)


def test_a_wrong_or_mixed_glucose_unit_is_refused(tmp_path):
    wrong = column("glucose_mg_dl", [5, 19.5, 21])
    assert "look like mmol/L" in refusal(tmp_path, wrong)
    assert pairs(read(tmp_path, wrong, glucose_unit="mmol/L").glucose_mg_dl)[0] == (0, 90.078)
    assert "look like mg/dL" in refusal(tmp_path, column("glucose_mmol_l", [90, 100, 110]))
    assert "mixes mg/dL and mmol/L" in refusal(tmp_path, column("glucose_mg_dl", [19.5] * 8 + CURVE))


def test_a_rate_is_never_a_dose_nor_a_total_a_bolus(tmp_path):
    assert pairs(read(tmp_path, beside_glucose("basal", [0.8, 0])).basal_u_per_h) == [(0, 0.8), (5, 0)]
    per_row = beside_glucose("basal_rate", [0.05, 0.1])
    assert "basal_u=basal_rate" in refusal(tmp_path, per_row)
    record = read(tmp_path, per_row, columns=(("basal_u", "basal_rate"),))
    assert pairs(record.basal_u_per_h) == [(0, 0.6), (5, 1.2)]
    assert "long_acting_u=basal" in refusal(tmp_path, beside_glucose("basal", [18, 18], 1440))
    assert "bolus_u=insulin" in refusal(tmp_path, beside_glucose("insulin", [0.9] * 20))
    assert "ignore=insulin" in refusal(tmp_path, beside_glucose("insulin", [42, 39, 45], 1440))
    assert not len(read(tmp_path, beside_glucose("Total daily insulin", [42, ""])).bolus_u)
    assert pairs(read(tmp_path, beside_glucose("insulin", [4, ""])).bolus_u) == [(0, 4)]


def test_carbs_that_may_be_servings_are_asked_about(tmp_path):
    text = beside_glucose("carbs", [4, 2.5])
    assert "carbs_servings=carbs" in refusal(tmp_path, text)
    assert pairs(read(tmp_path, text, serving_g=12).carbs_g) == [(0, 48), (5, 30)]
    assert pairs(read(tmp_path, beside_glucose("carbs", [4, 60])).carbs_g) == [(0, 4), (5, 60)]


def test_thousands_of_steps(tmp_path):
    record = read(tmp_path, beside_glucose("steps", ['"1,234"', "1 200", "12.000", "7"]))
    assert record.steps.values.tolist() == [1234, 1200, 12, 7]


def test_impossible_values_are_counted_and_low_and_high_are_the_limits(tmp_path):
    record = read(
        tmp_path, column("glucose_mg_dl", [100, "Low", "HIGH", 0, 9999, "inf", "#REF!", "n/a", 110, 120])
    )
    assert pairs(record.glucose_mg_dl) == [(0, 100), (5, 40), (10, 400), (40, 110), (45, 120)]
    assert noted(record, "impossible or error codes: 2.")
    assert noted(record, "no number: 2, first in row 7.")


def test_duplicates_merge_and_different_entries_do_not(tmp_path):
    rows = [(0, "100,2"), (0, "100,2"), (0.2, "100,2"), (5, "110,1"), (5, "120,3"), (6, "115,1"), (7, "115,")]
    record = read(tmp_path, lines("time,glucose_mg_dl,bolus_u", *(f"{at(m)},{cells}" for m, cells in rows)))
    assert pairs(record.glucose_mg_dl) == [(0, 100), (5, 115), (6, 115), (7, 115)]
    assert pairs(record.bolus_u) == [(0, 2), (5, 4), (6, 1)]
    assert noted(record, "Duplicate boluses merged: 2.")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("time,glucose_mg_dl,bolus_u\n", "The headers found are 'time', 'glucose_mg_dl', 'bolus_u'"),
        (column("bolus_u", [1, 2]), "no sensor glucose readings"),
        (column("glucose_mmol_l", ["5,5", "6,1"]), "row 2, has 3 cells under 2 headers"),
        (column("glucose_mmol_l,bolus_u", ["5,5,", "6,1,"]), "decimal comma"),
        (column("glucose_mg_dl,note", ['100,"oops', "110,", "120,"]), "line 2, has an unclosed quote"),
        (column("glucose_mg_dl", ["good", "bad", "fine"]), "is not numbers"),
        (
            column("glucose_mg_dl,bolus_u", ["100,1"]) + column("bolus_u,glucose_mg_dl", ["1,100"]),
            "other columns",
        ),
        ("time,glucose_mg_dl\n08:00,100\n08:05,110\n", "no readable date and time"),
        ("date,glucose_mg_dl\n2024-01-01,100\n2024-01-02,110\n", "no readable date and time"),
        (b"\x1f\x8b\x08", "cut short"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused_with_the_cause(tmp_path, text, cause):
    assert cause in refusal(tmp_path, text)


def test_a_file_cut_short_is_noticed(tmp_path):
    assert noted(read(tmp_path, samples.tidy()[:-5]), "cut short")


def test_stretches_without_an_insulin_log_are_reported(tmp_path):
    doses = [4 if hour % 6 == 0 and not 24 < hour < 96 else "" for hour in range(120)]
    record = read(tmp_path, beside_glucose("bolus_u", doses, 60))
    assert noted(record, "glucose but no insulin log for 3.0 days: 2024-03-14 to 2024-03-17")
    assert noted(read(tmp_path, column("glucose_mg_dl", CURVE)), "No insulin is logged")


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_every_format_survives_conversion(tmp_path, name):
    record, stream = read(tmp_path, EVERY_FORMAT[name][1], name), io.StringIO()
    write_tidy(record, stream)
    again = read(tmp_path, stream.getvalue())
    assert contents(again) == contents(record)
    times_s = record.glucose_mg_dl.times_s
    assert again.iso_times(times_s) == record.iso_times(times_s)


@given(
    st.dictionaries(st.integers(0, 5000), st.tuples(st.floats(40, 400), st.floats(0, 20)), min_size=1),
    st.lists(st.sampled_from([-12600, 0, 3600, 20700]), max_size=3),
)
def test_any_record_survives_writing_and_reading(tmp_path_factory, rows, offsets_s):
    times_s = 1_700_000_000 + 60 * np.array(sorted(rows))
    glucose, doses = np.array([rows[minute] for minute in sorted(rows)]).T
    zones = Series(1_700_000_000 + 90_000 * np.arange(len(offsets_s)), np.array(offsets_s, float))
    record = Record("anna", Series(times_s, glucose), Series(times_s[::2], doses[::2]), utc_offset_s=zones)
    stream = io.StringIO()
    write_tidy(record, stream)
    again = read(tmp_path_factory.getbasetemp(), stream.getvalue())
    assert again.iso_times(again.glucose_mg_dl.times_s) == record.iso_times(times_s)
    np.testing.assert_allclose(again.glucose_mg_dl.values, glucose, rtol=1e-9)
    np.testing.assert_allclose(again.bolus_u.values, doses[::2], rtol=1e-9)


@given(
    st.lists(st.tuples(st.integers(0, 600), st.sampled_from([100, 101, 150])), min_size=1),
    st.integers(0, 600),
)
def test_later_rows_change_nothing_before_them(tmp_path_factory, rows, cut_s):
    def until_the_cut(rows):
        text = lines("time,glucose_mg_dl,carbs_g", *(f"{at(s / 60)},{v},{v}" for s, v in [(0, 90), *rows]))
        record = read(tmp_path_factory.getbasetemp(), text)
        end_s = samples.epoch_ms(0) / 1000 + cut_s + 1
        return [pairs(series.between(0, end_s)) for series in (record.glucose_mg_dl, record.carbs_g)]

    assert until_the_cut(rows) == until_the_cut([row for row in rows if row[0] <= cut_s])
