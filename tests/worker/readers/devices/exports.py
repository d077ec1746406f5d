"""Small device exports of our own making, and sums of what was read."""

import numpy as np

from tests.worker.readers.samples import CURVE, at, epoch_ms, lines, pairs, save

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]
MIDNIGHT, DAY = -480, 1440  # in minutes after the samples' start


def units(rates, start, end):
    """The insulin that rates give between two times."""
    times_s = np.clip(np.append(rates.times_s, 2**62), epoch_ms(start) // 1000, epoch_ms(end) // 1000)
    return round(float(rates.values @ np.diff(times_s)) / 3600, 3)


def changes(rates, start=0, end=10**6):
    found = pairs(rates)
    new = [pair for pair, before in zip(found, [(0, None), *found], strict=False) if pair[1] != before[1]]
    return [pair for pair in new if start <= pair[0] <= end]


def rates_from_start(record):
    return [pair for pair in pairs(record.basal_u_per_h) if pair[0] >= 0]


def warned(record, words):
    return any(words in warning for warning in record.warnings)


def saved(folder, files):
    for name, text in files.items():
        save(folder / name, text)
    return folder


def minute(minutes):
    return at(minutes, "%Y-%m-%d %H:%M")


GLOOKO_HEADERS = {
    "cgm_data_1": "Timestamp,CGM Glucose Value (mg/dl),Serial Number",
    "bg_data_1": "Timestamp,Glucose Value (mg/dl),Manual Reading,Serial Number",
    "cgm_carbs_data_1": "Timestamp,Carbs (g)",
    "alarms_data_1": "Timestamp,Alarm/Event,Serial Number",
    "Insulin data/bolus_data_1": "Timestamp,Insulin Type,Blood Glucose Input (mg/dl),Carbs Input (g),"
    "Carbs Ratio,Insulin Delivered (U),Initial Delivery (U),Extended Delivery (U),Serial Number",
    "Insulin data/basal_data_1": "Timestamp,Insulin Type,Duration (minutes),Percentage (%),Rate,"
    "Insulin Delivered (U),Serial Number",
    "Insulin data/insulin_data_1": "Timestamp,Total Bolus (U),Total Insulin (U),Total Basal (U),"
    "Serial Number",
    "Manual data/manual_insulin_data_1": "Timestamp,Name,Value,Insulin Type",
    "Manual data/food_data_1": "Timestamp,Name,Carbs (g),Fat,Protein,Calories,Serving Quantity,"
    "Number of Servings",
    "Manual data/exercise_data_1": "Timestamp,Name,Intensity,Duration (minutes),Calories Burned",
    "Manual data/medication_data_1": "Timestamp,Name,Value,Medication Type",
    "Manual data/notes_data_1": "Timestamp,Value",
}


def glooko(person="Secretname", **rows):
    """Each file's text. `rows` replaces the entries of a part, such as basal=[(0, 'Scheduled,5,,1,,S')]."""
    rows = {
        "cgm": [(m, f"{g},SERIAL77") for m, g in READINGS],
        "bg": [(7, "171,M,SERIAL77")],
        "cgm_carbs": [(50, "12.0")],
        "alarms": [(3, "low_battery,SERIAL77")],
        "bolus": [(22, "Normal,171.0,35.0,10.0,4.5,,,SERIAL77"), (60, "Normal,0.0,0.0,,0.5,,,SERIAL77")],
        "basal": [(0, "Scheduled,120,,0.9,,SERIAL77"), (40, "Suspend,15,,0.0,,SERIAL77")],
        "insulin": [(115, "5.0,6.5,1.5,SERIAL77")],
        "manual_insulin": [(70, "Tresiba,14,Basal"), (80, "Fiasp,2,Bolus")],
        "food": [(90, "Apple,20.0,0.0,0.0,80.0,1.0,1")],
        "exercise": [(30, "Run,High,30,250")],
        "medication": [(31, "Metformin,500,Oral")],
        "notes": [],
    } | rows
    title = f"Name:{person},Date Range:2024-03-13 - 2024-03-16"
    return {
        f"{name}.csv": lines(
            title,
            header,
            *(f"{minute(m)},{cells}" for m, cells in sorted(rows[name.split("/")[-1][:-7]], reverse=True)),
        )
        for name, header in GLOOKO_HEADERS.items()
    }


def tandem_source(*boluses, prefix="Secretname_7700777_13Mar2024"):
    boluses = boluses or (f"{at(23)},3.5,,,,100,0,35",)
    hours = ",".join(f"{hour % 12 or 12} {'AP'[hour // 12]}M" for hour in range(24))
    parts = {
        "CGM": lines(
            "Device Type,Serial Number,Description,Event Date Time,Readings (mg/dL)",
            *(f"pump,SERIAL77,EGV,{at(m)},{g}" for m, g in READINGS),
        ),
        "BG": lines(
            "Device Type,Serial Number,Description,Event Date Time,BG (mg/dL),Note",
            f"pump,SERIAL77,BG,{at(21)},190,",
        ),
        "Bolus": lines(
            "Type,BG (mg/dL),Completion Date Time,Insulin Delivered,Bolex Start Date Time,"
            "Bolex Completion Date Time,Bolex Insulin Delivered,Standard Percent,Duration (mins),Carb Size",
            *(f"Bolus,190,{cells}" for cells in boluses),
        ),
        "Basal-doses": lines(
            "Device Type,Serial Number,Event Date Time,Commanded Basal Dose (units of insulin)",
            *(f"pump,SERIAL77,{at(m)},{0.05 if m < 60 else 0.1}" for m, _ in READINGS),
        ),
        "Hourly-basal-delivery": lines(
            f"Serial Number,Event Date,{hours}",
            "SERIAL77,2024-03-13," + ",".join(["0.3"] * 8 + ["0.6", "1.2"] + [""] * 14),
        ),
    }
    return {f"{prefix}-{name}.csv": text for name, text in parts.items()}


def tconnect(*boluses, sensor_first=True):
    sensor = [
        "DeviceType,SerialNumber,Description,EventDateTime,Readings (CGM / BGM)",
        *(f"pump,SERIAL77,EGV,{at(m)},{g}," for m, g in READINGS),
        f"pump,SERIAL77,BG,{at(7)},171,",
        "",
    ]
    others = [
        *("Type,EventID,EventDateTime,IOB", f"IOB,81,{at(4)},1.2", ""),
        *("Type,EventDateTime,BasalRate", f"Basal,{at(0)},0.8", f"Basal,{at(30)},0", ""),
        "Type,BG,CompletionDateTime,InsulinDelivered,BolexStartDateTime,BolexCompletionDateTime,"
        "BolexInsulinDelivered,EventDateTime,StandardPercent,Duration,CarbSize",
        *(f"Bolus,130,{cells}," for cells in boluses or (f"{at(23)},3.5,,,,{at(21)},100,0,35",)),
        "",
    ]
    titles = ("Tandem Diabetes Care Inc.", "Patient Name, Secretname", "Patient DOB, 1/2/1990", "")
    return lines(*titles, *(sensor + others if sensor_first else others + sensor))


def xdrip(*extra):
    day = "%d.%m.%Y;%H:%M"
    return lines(
        "DAY;TIME;UDT_CGMS;BG_LEVEL;CH_GR;BOLUS;REMARK",
        *(f"{at(m, day)};{g};;;;" for m, g in READINGS),
        *(f"{at(m, day)};{cells}" for m, cells in ((7, ";171;;;"), (21, ";;35;3.5;"), *extra)),
    )


def nightscout_entries(separator=","):
    cells = ([f'"{at(m)}.000Z"', str(epoch_ms(m)), str(g), '"Flat"', '"share2"'] for m, g in READINGS[::-1])
    return "\r\n".join(map(separator.join, cells))


def azt1d(rates=(0.7, 12.0)):
    return lines(
        "EventDateTime,DeviceMode,BolusType,Basal,CorrectionDelivered,TotalBolusInsulinDelivered,"
        "FoodDelivered,CarbSize,CGM",
        *(
            f"{at(m)},,{'Standard' * (i == 2)},{rates[i // 12]},{'0.5,4,3.5,35' if i == 2 else ',,,'},"
            f"{CURVE[i % 24]}"
            for i, m in enumerate(range(0, 60 * len(rates), 5))
        ),
    )


def shanghai_rows(start=0, **cells):
    """`cells` gives a column's entries by row, such as basal={0: 0.6}."""
    header = ["Date", "CGM (mg / dl)", "CBG (mg / dl)", "Blood Ketone (mmol / L)", "Dietary intake"]
    header += ["Insulin dose - s.c.", "CSII - bolus insulin (Novolin R, IU)"]
    header += ["CSII - basal insulin (Novolin R, IU / H)", "Insulin dose - i.v."]
    keys = ("meter", "ketone", "meal", "injected", "bolus", "basal", "infused")
    rows = [
        [minute(start + 15 * i), g, *(cells.get(key, {}).get(i, "") for key in keys)]
        for i, g in enumerate(CURVE)
    ]
    return [header, *rows]


def shanghai(start=0, **cells):
    return lines(*(",".join(f'"{cell}"' for cell in row) for row in shanghai_rows(start, **cells)))
