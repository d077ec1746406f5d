"""Today's output may gain keys and columns. What the release wrote must all be there, and equal."""

import csv
import json

_ABOUT_THE_WRITER = {"version", "versions", "written_by", "notice", "seconds"}


def losses(old, new, where=""):
    """A line for each value of `old` that `new` lacks or has changed."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            line
            for key in old
            if key not in _ABOUT_THE_WRITER
            for line in losses(old[key], new.get(key, "<absent>"), f"{where}/{key}")
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [line for index, pair in pairs for line in losses(*pair, f"{where}/{index}")]
    return [] if old == new else [f"{where} was {old!r:.200}, and is {new!r:.200}"]


def rows(text):
    return list(csv.DictReader(text.splitlines()))


def read(path):
    return rows(path.read_text()) if path.suffix == ".csv" else json.loads(path.read_text())


def assert_same_files(old, new, *patterns):
    for pattern in patterns:
        names = [path.relative_to(old) for path in sorted(old.glob(pattern))]
        assert names, f"the release wrote no {pattern}"
        lost = [line for name in names for line in losses(read(old / name), read(new / name), str(name))]
        assert not lost, "\n".join(lost[:20])


def assert_same_run(old, new, *, same_settings=True):
    """The matrix, the models, and every round's and cell's figures."""
    assert (new / "matrix.csv").read_text() == (old / "matrix.csv").read_text()
    assert_same_files(old, new, "models/global.json", "models/personal/*.json")
    results = read(old / "results.json")
    if not same_settings:
        del results["settings"]
    assert losses(results, read(new / "results.json")) == []
