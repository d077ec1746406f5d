"""Time and peak memory to read ten years of five-minute readings, in a fresh process for each format.

    python benchmarks/reading.py [FORMAT...]

The files are synthetic: a reading every five minutes and, where the format has them, three meals with
boluses a day. Exits 1 if a format takes over 10 s or 500 MB. Linux and macOS only.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

READINGS = 3653 * 288
LIMIT_S, LIMIT_MB = 10, 500
Rows = Iterator[tuple[datetime, int, bool]]  # time, glucose, and whether there is a meal

READER = """
import resource, sys, time
from flea_worker.readers import folders, read_record, reading
start_s = time.process_time()
count = len(read_record(sys.argv[1]).glucose_mg_dl)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(count, time.process_time() - start_s, peak / 1e6)
"""


def rows(count: int) -> Rows:
    start = datetime(2015, 1, 1)
    for i in range(count):
        yield start + timedelta(minutes=5 * i), round(150 + 70 * math.sin(i / 17)), i % 96 == 0


def tidy(data: Rows) -> Iterator[str]:
    yield "time,glucose_mg_dl,bolus_u,basal_u_per_h,carbs_g,heart_rate_bpm,steps\n"
    for when, glucose, meal in data:
        yield f"{when.isoformat()},{glucose},{'4.5,0.8,50' if meal else ',,'},{glucose // 2},{glucose % 40}\n"


def libreview(data: Rows) -> Iterator[str]:
    yield "Device,Serial Number,Device Timestamp,Record Type,Historic Glucose mg/dL,Carbohydrates (grams)"
    yield "".join(f",Other {i}" for i in range(13)) + "\n"
    for when, glucose, meal in data:
        yield f"FreeStyle Libre 3,{'0' * 36},{when:%m-%d-%Y %I:%M %p},0,{glucose},{'50' * meal}{',' * 13}\n"


def clarity(data: Rows) -> Iterator[str]:
    yield "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,"
    yield "Glucose Value (mg/dL),Insulin Value (u)"
    yield "".join(f",Other {i}" for i in range(8)) + "\n"
    for i, (when, glucose, meal) in enumerate(data):
        yield f"{i},{when.isoformat()},EGV,,{glucose},,,,phone,,,,{300 * i},ABCDEF\n"
        if meal:
            yield f"{i},{when.isoformat()},Insulin,Fast-Acting,,4.5{',' * 8}\n"


def carelink(data: Rows) -> Iterator[str]:
    yield "Index;Date;Time;Sensor Glucose (mg/dL);Bolus Volume Delivered (U)"
    yield "".join(f";Other {i}" for i in range(45)) + "\n"
    for i, (when, glucose, meal) in enumerate(data):
        yield f"{i},00000;{when:%Y/%m/%d;%H:%M:%S};{glucose};{'4,5' * meal}{';' * 45}\n"


def nightscout(data: Rows) -> Iterator[str]:
    basal = [{"time": f"{hour:02}:00", "value": 0.8 + hour / 100} for hour in range(0, 24, 4)]
    yield "[" + json.dumps({"store": {"Default": {"timezone": "Europe/Madrid", "basal": basal}}})
    for i, (when, glucose, meal) in enumerate(data):
        text, date_ms = f"{when.isoformat()}.000Z", int(when.replace(tzinfo=UTC).timestamp() * 1000)
        yield (
            f',{{"_id":"{i:024x}","type":"sgv","sgv":{glucose},"date":{date_ms},"dateString":"{text}",'
            f'"direction":"Flat","device":"share2","utcOffset":0,"sysTime":"{text}"}}'
        )
        if meal:
            yield f',{{"eventType":"Meal Bolus","created_at":"{text}","insulin":4.5,"carbs":50}}'
    yield "]"


def tidepool(data: Rows) -> Iterator[str]:
    yield '[{"type":"upload","time":"2025-01-01T00:00:00Z"}'
    for i, (when, glucose, meal) in enumerate(data):
        common = f'"id":"{i:032x}","time":"{when.isoformat()}.000Z","timezoneOffset":60'
        yield f',{{"type":"cbg","units":"mmol/L","value":{glucose / 18.01559},{common}}}'
        if meal:
            yield f',{{"type":"bolus","normal":4.5,{common}}}'
    yield "]"


def ohio(data: Rows) -> Iterator[str]:
    yield '<patient id="901"><glucose_level>\n'
    for when, glucose, _ in data:
        yield f'<event ts="{when:%d-%m-%Y %H:%M:%S}" value="{glucose}"/>\n'
    yield "</glucose_level></patient>\n"


CASES: dict[str, tuple[Callable[[Rows], Iterator[str]], str, int]] = {
    "tidy-small": (tidy, "csv", 25_000),
    **{write.__name__: (write, "csv", READINGS) for write in (tidy, clarity, libreview, carelink)},
    **{write.__name__: (write, "json", READINGS) for write in (nightscout, tidepool)},
    "ohio": (ohio, "xml", READINGS),
}


def main() -> int:
    print(f"{'format':<12}{'readings':>10}{'file MB':>9}{'process s':>11}{'read CPU s':>12}{'peak MB':>9}")
    within_limits = True
    for name in sys.argv[1:] or CASES:
        write, suffix, count = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"patient.{suffix}"
            with path.open("w") as stream:
                stream.writelines(write(rows(count)))
            start_s = time.perf_counter()
            output = subprocess.check_output([sys.executable, "-c", READER, path], text=True)
            wall_s, file_mb = time.perf_counter() - start_s, path.stat().st_size / 1e6
        found, cpu_s, peak_mb = map(float, output.split())
        print(
            f"{name:<12}{found:>10,.0f}{file_mb:>9.0f}{wall_s:>11.2f}{cpu_s:>12.2f}{peak_mb:>9.0f}",
            flush=True,
        )
        within_limits &= found == count and wall_s < LIMIT_S and peak_mb < LIMIT_MB
    return 0 if within_limits else 1


if __name__ == "__main__":
    sys.exit(main())
