"""Day and month order, UTC offsets and clock changes."""

import numpy as np
import pytest

from flea_worker.readers import read_record
from tests.worker.readers.samples import lines, noted, read, refusal, save


def dated(*times):
    return lines("time,glucose_mg_dl", *(f"{time},{100 + 3 * i}" for i, time in enumerate(times)))


def reading_times(record):
    return record.iso_times(record.glucose_mg_dl.times_s)


def test_dates_that_fit_both_orders_name_the_option(tmp_path):
    text = dated("01/02/2024 10:00", "02/02/2024 10:00")
    assert "--date-order dmy or --date-order mdy" in refusal(tmp_path, text)
    assert reading_times(read(tmp_path, text, date_order="dmy"))[0] == "2024-02-01T10:00:00"
    assert reading_times(read(tmp_path, text, date_order="mdy"))[0] == "2024-01-02T10:00:00"


def test_the_order_is_decided_once_for_all_of_a_patients_files(tmp_path):
    save(tmp_path / "anna/glucose.csv", dated("01/02/2024 10:00"))
    save(tmp_path / "anna/insulin.csv", lines("time,bolus_u", "01/13/2024 10:00,2"))
    assert reading_times(read_record(tmp_path / "anna")) == ["2024-01-02T10:00:00"]


@pytest.mark.parametrize(
    ("days", "options", "cause"),
    [
        (["13/01/2024", "01/14/2024"], {}, "both orders"),
        (["01/14/2024"], {"date_order": "dmy"}, "does not fit --date-order dmy"),
        (["01/02/2024", "02/02/2024", "03/02/2024", "04/20/2024"], {}, "two orders"),  # one is mistyped
        (["24/01/13", "24/01/14"], {}, "--date-order ymd"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, days, options, cause):
    assert cause in refusal(tmp_path, dated(*(f"{day} 10:00" for day in days)), **options)


def test_twelve_hour_clock_and_midnight(tmp_path):
    record = read(
        tmp_path, dated("1/13/2024 11:55 PM", "1/14/2024", "1/14/2024 12:05 AM", "1/14/2024 12:05 p.m.")
    )
    assert [time[8:16] for time in reading_times(record)] == ["13T23:55", "14T00:00", "14T00:05", "14T12:05"]


def test_a_meal_without_a_time_is_not_moved_to_midnight(tmp_path):
    record = read(tmp_path, lines("time,glucose_mg_dl,carbs_g", "2024-01-13 12:00,100,", "2024-01-13,,60"))
    assert not len(record.carbs_g)
    assert noted(record, "Meals dropped for want of a date and time: 1.")


def test_mixed_offsets_keep_every_row_and_the_patients_clock(tmp_path):
    times = ["2024-10-27T02:55:00+02:00", "2024-10-27T02:00:00+01:00", "2024-10-27T02:55:00+01:00"]
    record = read(tmp_path, dated(*times))
    assert reading_times(record) == times
    assert np.diff(record.glucose_mg_dl.times_s).tolist() == [300, 3300]


def test_counts_since_1970_are_utc(tmp_path):
    record = read(tmp_path, dated(1705140000, 1705140300000), timezone="asia/kolkata")
    assert reading_times(record) == ["2024-01-13T15:30:00+05:30", "2024-01-13T15:35:00+05:30"]


def test_times_with_and_without_an_offset_need_the_zone(tmp_path):
    text = dated("2024-01-13T10:00:00Z", "2024-01-13T11:05:00")
    assert "--timezone" in refusal(tmp_path, text)
    assert np.diff(read(tmp_path, text, timezone="Europe/Madrid").glucose_mg_dl.times_s).tolist() == [300]
    assert "Did you mean 'Europe/Madrid'?" in refusal(tmp_path, text, timezone="Europe/Madird")


@pytest.mark.parametrize("order", [list, sorted, reversed])
def test_the_hour_that_comes_twice_loses_no_rows(tmp_path, order):
    clocks = [f"{hour:02}:{minute:02}" for hour in (1, 2, 2, 3) for minute in range(0, 60, 5)]
    header, *rows = dated(*(f"2024-10-27 {clock}" for clock in clocks)).splitlines()
    text = lines(header, *order(rows))
    record = read(tmp_path, text)
    assert sorted(record.glucose_mg_dl.values) == list(range(100, 244, 3))
    assert noted(record, "--timezone")

    record = read(tmp_path, text, timezone="Europe/Madrid")
    assert record.glucose_mg_dl.values.tolist() == list(range(100, 244, 3))
    assert set(np.diff(record.glucose_mg_dl.times_s)) == {300}


def test_a_dose_in_the_repeated_hour_takes_the_later_instant(tmp_path):
    text = lines("time,glucose_mg_dl,bolus_u", "2024-10-27 01:00,100,", "2024-10-27 02:30,,3")
    record = read(tmp_path, text, timezone="Europe/Madrid")
    assert record.iso_times(record.bolus_u.times_s) == ["2024-10-27T02:30:00+01:00"]


def test_a_reading_in_the_skipped_hour_is_kept(tmp_path):
    text = dated("2024-03-31 01:55", "2024-03-31 02:02", "2024-03-31 03:05")
    assert np.diff(read(tmp_path, text, timezone="Europe/Madrid").glucose_mg_dl.times_s).tolist() == [
        420,
        180,
    ]
