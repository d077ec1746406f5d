"""LibreView's export."""

from tests.worker.readers import samples
from tests.worker.readers.samples import (
    contents,
    libre_row,
    lines,
    noted,
    pairs,
    read,
    refusal,
)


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
