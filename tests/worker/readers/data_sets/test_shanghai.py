"""ShanghaiT1DM."""

from datetime import datetime

import openpyxl
import xlwt

from flea_worker.readers import find_patients
from tests.worker.readers.devices.exports import DAY, shanghai, shanghai_rows, warned
from tests.worker.readers.samples import noted, pairs, read, refusal


def test_a_pump_with_a_suspension(tmp_path):
    basal = {0: 0.6, 4: "temporarily suspend insulin delivery", 8: 0.6, 10: 0.7}
    record = read(
        tmp_path, shanghai(basal=basal, bolus={2: 4}, meter={5: 205}, ketone={1: 0.3}, meal={2: "Rice 100 g"})
    )
    assert (record.format, len(record.glucose_mg_dl)) == ("ShanghaiT1DM", 24)
    assert pairs(record.basal_u_per_h) == [(0, 0.6), (60, 0), (120, 0.6), (150, 0.7)]
    assert (pairs(record.bolus_u), pairs(record.fingerstick_mg_dl)) == ([(30, 4)], [(75, 205)])
    assert not len(record.carbs_g) and noted(record, "Meals dropped")


def test_injections(tmp_path):
    injected = [
        "Novolin R, 5 IU",
        "insulin glarigine, 12 IU, Humulin 70/30  10 IU",
        "Gansulin 40R, 10 IU",
        "some",
    ]
    record = read(
        tmp_path, shanghai(injected=dict(enumerate(injected)), infused={9: "saline, 4 IU Novolin R"})
    )
    assert pairs(record.bolus_u) == [(0, 5), (15, 3), (30, 4)]
    assert pairs(record.long_acting_u) == [(15, 19), (30, 6)]
    assert warned(record, "want of an amount: 1") and warned(record, "vein")


def test_visits_in_both_kinds_of_workbook_are_one_patient(tmp_path):
    old = xlwt.Workbook()
    sheet, as_time = old.add_sheet("visit"), xlwt.easyxf(num_format_str="yyyy/m/d h:mm")
    for r, row in enumerate(shanghai_rows(basal={0: 0.6})):
        sheet.write(r, 0, *((datetime.fromisoformat(row[0]), as_time) if r else row[:1]))
        for c, cell in enumerate(row[1:], 1):
            sheet.write(r, c, cell)
    old.save(tmp_path / "1901_0_20240313.xls")
    for name, rows in {
        "1901_1_20240412": shanghai_rows(30 * DAY),
        "1902_0_20240313": shanghai_rows(),
        "Shanghai_T1DM_Summary": [["Patient Number", "Age (years)"], ["1901_0_20240313", 40]],
    }.items():
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    first, second = find_patients([tmp_path])
    record = first.read()
    assert (first.name, second.name, len(record.glucose_mg_dl)) == ("1901", "1902", 48)
    assert pairs(record.basal_u_per_h) == [(0, 0.6), (360, 0)]  # the pump was not worn on the second visit
    damaged = (tmp_path / "1901_0_20240313.xls").read_bytes()[:900]
    assert "xlsx or CSV" in refusal(tmp_path / "other", damaged, "cut.xls")
