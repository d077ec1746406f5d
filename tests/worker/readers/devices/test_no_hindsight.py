"""What a model sees up to a time is the same in an export that was made at that time."""

import pytest

from flea_worker.readers import read_record
from tests.worker.readers import samples
from tests.worker.readers.devices import exports
from tests.worker.readers.devices.exports import DAY, MIDNIGHT
from tests.worker.readers.samples import CURVE, carelink_section, epoch_ms, lines, pairs, treatment

END = 3 * DAY


def until(now, rows):
    return [row for row in rows if row[0] <= now]


def readings(now):
    return [(minutes, CURVE[minutes // 15 % 24]) for minutes in range(0, now + 1, 15)]


def totals(now):
    """Each day's midnight, and its total so far."""
    days = [(MIDNIGHT + day * DAY, 12 + 9 * day) for day in range(4)]
    return [(start, round(total * min(1, (now - start) / DAY), 3)) for start, total in until(now, days)]


def nightscout(now):
    events = [
        (10, "Carb Correction", {"carbs": 60, "duration": 120}),
        (20, "Combo Bolus", {"duration": 120, "enteredinsulin": 6, "splitExt": 100, "relative": 3}),
        (50, "Note", {"notes": "PumpSuspend"}),
        (80, "Combo Bolus", {"duration": 0, "enteredinsulin": 0, "splitExt": 100, "relative": 0}),
        (110, "Note", {"notes": "PumpResume"}),
        (200, "Suspend Pump", {}),
        (400, "Temp Basal", {"duration": 30, "absolute": 2}),
        (1500, "Note", {"notes": "PumpSuspend"}),
    ]
    site = {
        "entries": [{"sgv": g, "date": epoch_ms(m)} for m, g in readings(now)],
        "treatments": [treatment(m, kind, **fields) for m, kind, fields in until(now, events)],
        "profile": [samples.profile()],
    }
    return {"site.json": site}


def carelink(now):
    pump = [(0, {"basal": "0,8"}), (50, {"suspend": "USER_SUSPEND"}), (110, {"suspend": "NORMAL_PUMPING"})]
    pump += [(1400, {"suspend": "ALARM_SUSPEND"}), (1600, {"suspend": "NORMAL_PUMPING"})]
    days = [(m, {"delivered": str(u), "source": "CLOSED_LOOP_AUTO_INSULIN"}) for m, u in totals(now)]
    text = lines(
        *carelink_section("Pump;S;-------", until(now, pump)),
        *carelink_section("Pump;S;Aggregated Auto Insulin Data", days),
        *carelink_section("Sensor;S;-------", [(m, {"sensor": str(g)}) for m, g in readings(now)]),
    )
    return {"pump.csv": text}


def glooko(now):
    return exports.glooko(
        cgm=[(m, f"{g},S") for m, g in readings(now)],
        basal=[(m, f"Suspend,{min(200, now - m)},,0,,S") for m in (50, 1400) if m < now],
        insulin=[(min(m + DAY - 1, now), f"0,{u},{u},S") for m, u in totals(now)],
    )


def seen(folder, files, now):
    record = read_record(exports.saved(folder, files))
    given_u = [exports.units(record.basal_u_per_h, minutes - 5, minutes) for minutes in range(5, now + 1, 5)]
    return given_u, until(now, pairs(record.bolus_u)), until(now, pairs(record.carbs_g))


@pytest.mark.parametrize("export", [nightscout, carelink, glooko])
@pytest.mark.parametrize("now", [60, 105, 300, 975, 1515, 2415, 3300])
def test_later_entries_change_nothing_earlier(tmp_path, export, now):
    assert seen(tmp_path / "then", export(now), now) == seen(tmp_path / "later", export(END), now)
