"""The CSV of xDrip+."""

from tests.worker.readers.devices.exports import READINGS, xdrip
from tests.worker.readers.samples import pairs, read


def test_xdrip(tmp_path):
    extra = [(130, "38;;;;"), (40, ";;;16;Tresiba"), (41, ";;;2;Priming"), (42, ";;10;1;long walk; then tea")]
    record = read(tmp_path, xdrip(*extra))
    assert (record.format, pairs(record.glucose_mg_dl)) == ("xDrip+", READINGS)
    assert (pairs(record.fingerstick_mg_dl), pairs(record.carbs_g)) == ([(7, 171)], [(21, 35), (42, 10)])
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([(21, 3.5), (42, 1)], [(40, 16)])


def test_its_dates_are_day_first_even_if_none_shows_it(tmp_path):
    record = read(tmp_path, xdrip().replace("13.03.", "04.03."))
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-04T08:00:00"]
