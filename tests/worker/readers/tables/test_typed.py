"""Parquet, and columns in memory."""

import subprocess
import sys
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from flea.errors import InputError
from flea_worker.readers import ReadOptions, find_patients, read_record
from flea_worker.readers.memory import read_columns
from tests.worker.readers import samples
from tests.worker.readers.samples import START, pairs, read, refusal

TIMES = [START + timedelta(minutes=5 * i) for i in range(3)]


def parquet(path, columns):
    pyarrow.parquet.write_table(pa.table(columns), path)
    return path


def test_parquet_gives_the_record_of_its_csv_and_loads_no_pandas(tmp_path):
    plain = read(tmp_path, samples.tidy())
    path = parquet(tmp_path / "anna.parquet", pyarrow.csv.read_csv(tmp_path / "anna.csv"))
    assert read_record(path).digest() == plain.digest()
    script = "import sys, flea_worker as w; w.read_record(sys.argv[1]); assert 'pandas' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 0
    assert "cut short" in refusal(tmp_path, path.read_bytes()[:-9], "cut.parquet")


def test_types_keep_their_meaning(tmp_path):
    zoned = [time.replace(tzinfo=ZoneInfo("Europe/Madrid")) for time in TIMES]
    columns = {
        "__index_level_0__": zoned,
        "CGM (mmol/L)": np.array([5.6, np.nan, 10], np.float32),
        "steps": [1.234, None, 7.0],
        "tags": [[1], [], None],
    }
    from_file, (from_memory,) = (
        read_record(parquet(tmp_path / "a.parquet", columns)),
        read_columns("a", columns),
    )
    assert from_file.digest() == from_memory.digest()
    assert pairs(from_file.glucose_mg_dl) == [(-60, round(5.6 * 18.0156, 4)), (-50, 180.156)]
    assert from_file.iso_times(from_file.steps.times_s)[0] == "2024-03-13T08:00:00+01:00"
    assert from_file.steps.values.tolist() == [1.234, 7]


def test_several_patients(tmp_path):
    columns = {
        "id": [7] * 3 + [8] * 3,
        "time": np.array(TIMES * 2, "datetime64[ns]"),
        "gl": np.arange(100, 106),
    }
    from_file = [source.read() for source in find_patients([parquet(tmp_path / "all.parquet", columns)])]
    assert [record.digest() for record in read_columns("all", columns)] == [r.digest() for r in from_file]
    (picked,) = read_columns("all", columns, ReadOptions(patient="8"))
    assert picked.glucose_mg_dl.values.tolist() == [103, 104, 105]


def test_columns_in_memory_get_a_files_checks():
    with pytest.raises(InputError, match="look like mmol/L"):
        read_columns("a", {"time": TIMES, "glucose_mg_dl": [5.5, 6.0, 6.5]})
    with pytest.raises(InputError, match="differ in length"):
        read_columns("a", {"time": TIMES, "glucose_mg_dl": [100]})
    with pytest.raises(InputError, match="no columns known"):
        read_columns("a", {})
