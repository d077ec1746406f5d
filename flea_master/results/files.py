"""matrix.csv, results.json and the model files."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import takewhile
from pathlib import Path
from typing import Any

import flea
from flea.errors import InputError
from flea.models.model import MERGED
from flea.models.model_file import model_from_json, model_to_json
from flea.names import is_safe
from flea.settings.configuration import settings_from_json
from flea.storage.files import replacing, write_atomically
from flea.storage.homes import FIRST_RUN, check_version, damaged
from flea_master.results import GLOBAL, PERSISTENCE, Contribution, Results, RoundSummary, WarmStart
from flea_master.results.cells import cells_of, make_cell, scores_of
from flea_master.results.provenance import DERIVED_LABEL, clean_run_command

RESULTS_VERSION = 1
MAX_RESULTS_BYTES = 2**30
REPORT_FILE = "report.html"
RESULT_FILES = ("matrix.csv", "results.json", REPORT_FILE, "models/global.json", "models/personal/*.json")


def matrix_rows(results: Results) -> Iterator[tuple[str, list[float | None]]]:
    """Each row's label and test scores. The columns are the patients, then the newcomers."""
    rows = {name: name for name in results.patients if name in results.models}
    for label, key in {**rows, GLOBAL: results.chosen, PERSISTENCE: PERSISTENCE}.items():
        cells = cells_of(results.matrix[key], results.settings.task_spec)
        yield label, [cells[p].test if p in cells else None for p in (*results.patients, *results.newcomers)]


def write_results(results: Results, folder: Path) -> None:
    """Each file is replaced in one step, and matrix.csv last: once it exists, so do the others."""
    for name in results.models:
        if name != MERGED:
            write_atomically(folder / "models" / "personal" / f"{name}.json", _model_json(results, name))
    write_atomically(folder / "models" / "global.json", _model_json(results, results.chosen))
    with replacing(folder / "results.json") as stream:
        stream.writelines(piece.encode() for piece in _results_json(results))
    write_atomically(folder / "matrix.csv", _matrix_csv(results))


def _model_json(results: Results, name: str) -> str:
    text = model_to_json(results.models[name])
    if name not in results.derived:
        return text
    values = json.loads(text)
    return (
        json.dumps({**values, "notice": f"{values['notice']} This model was {DERIVED_LABEL}."}, indent=2)
        + "\n"
    )


def _matrix_csv(results: Results) -> str:
    # Safe names need no quoting, and none starts as a spreadsheet's formula does.
    lines = [",".join(["model", *results.patients, *results.newcomers])]
    for label, scores in matrix_rows(results):
        lines.append(",".join([label, *("" if score is None else f"{score:.6f}" for score in scores)]))
    return "\n".join(lines) + "\n"


def remove_results(folder: Path, nodes: Iterable[str], keep: Results | None) -> None:
    """What writing `keep` would not replace. The report goes too, so that an outdated one never stands."""
    stale = [REPORT_FILE] if keep else [name for name in RESULT_FILES if "*" not in name]
    stale += [f"models/personal/{name}.json" for name in nodes if not keep or name not in keep.models]
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def are_written(results: Results, folder: Path) -> bool:
    """Whether the folder holds these results already. The report is drawn last, and removed first."""
    models = [f"models/personal/{name}.json" for name in results.models if name != MERGED]
    if not all((folder / name).is_file() for name in (REPORT_FILE, "models/global.json", *models)):
        return False
    try:
        with (folder / "results.json").open(encoding="utf-8") as stream:
            lines = takewhile(lambda line: not line.startswith('  "models": '), stream)
            head = json.loads("".join(lines).rstrip(",\n") + "}")
        written = head["settings"]["units"], head["chosen"], head.get("sat_out", {})
        return written == (results.settings.units, results.chosen, results.sat_out) and (
            (folder / "matrix.csv").read_text(encoding="utf-8") == _matrix_csv(results)
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _provenance(results: Results) -> dict[str, Any]:
    """Keys that are there only where they apply."""
    keys: dict[str, Any] = {"run": results.run != FIRST_RUN and results.run, "sat_out": dict(results.sat_out)}
    if start := results.warm_start:
        task = results.settings.task_spec
        previous = {
            role: {name: json.loads(make_cell(scores, task).text) for name, scores in row.items()}
            for role, row in start.previous.items()
        }
        keys["warm_start"] = {**vars(start), "previous": previous, "caveats": start.caveats}
    if results.derived:
        command = clean_run_command("HOME", results.run)
        keys["withdrawal"] = {"note": DERIVED_LABEL, "models": results.derived, "clean_run": command}
    return {name: value for name, value in keys.items() if value}


def _results_json(results: Results) -> Iterator[str]:
    """A row at a time: a large federation's matrix does not fit in memory."""
    task = results.settings.task_spec
    head = {
        "format": "flea-results",
        "version": RESULTS_VERSION,
        "notice": flea.NOTICE,
        "simulated": results.simulated,
        "versions": dict(results.versions),
        "settings": results.settings.model_dump(mode="json"),
        "score_name": task.score_name,
        "patients": results.patients,
        "newcomers": results.newcomers,
        "chosen": results.chosen,
        **_provenance(results),
        "models": {name: json.loads(_model_json(results, name)) for name in results.models},
    }
    yield json.dumps(head, indent=2).removesuffix("\n}") + ',\n  "rounds": ['
    yield ",".join(f"\n    {json.dumps(asdict(summary))}" for summary in results.rounds)
    yield '\n  ],\n  "matrix": {'
    quoted = {name: json.dumps(name) for name in set[str]().union(*results.matrix.values())}
    for index, (name, row) in enumerate(results.matrix.items()):
        cells = cells_of(row, task, with_text=True)
        lines = ",".join(f"\n      {quoted[p]}: {cells[p].text}" for p in sorted(cells))
        yield f"{',' if index else ''}\n    {json.dumps(name)}: {{{lines}\n    }}"
    yield "\n  }\n}\n"


def load_results(path: Path) -> Results:
    """Read results.json, or the one in a folder."""
    path = path / "results.json" if path.is_dir() else path
    try:
        if path.stat().st_size > MAX_RESULTS_BYTES:
            raise InputError(f"{path} is over {MAX_RESULTS_BYTES:,} bytes, too large to load.")
        values = json.loads(path.read_bytes())
        if values["format"] != "flea-results":
            raise damaged(path)
        check_version(values["version"], RESULTS_VERSION, path)
        return _results_of(values, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged(path) from None


def _results_of(values: dict[str, Any], path: Path) -> Results:
    results = Results(
        settings=settings_from_json(json.dumps(values["settings"])),
        versions=values["versions"],
        patients=tuple(values["patients"]),
        newcomers=tuple(values["newcomers"]),
        rounds=tuple(map(_round_of, values["rounds"])),
        models={name: model_from_json(json.dumps(m), str(path)) for name, m in values["models"].items()},
        chosen=values["chosen"],
        matrix={name: {p: scores_of(c) for p, c in row.items()} for name, row in values["matrix"].items()},
        simulated=values["simulated"],
        run=values.get("run", FIRST_RUN),
        sat_out=values.get("sat_out", {}),
        warm_start=_warm_start_of(values["warm_start"]) if "warm_start" in values else None,
        derived=tuple(values.get("withdrawal", {}).get("models", ())),
    )
    names = {*results.patients, *results.newcomers, *results.models} - {MERGED}
    rows_fit = set(results.matrix) == {*results.models, PERSISTENCE}
    if not (rows_fit and results.chosen in results.models and all(map(is_safe, names))):
        raise damaged(path)
    return results


def _warm_start_of(values: dict[str, Any]) -> WarmStart:
    previous = {role: {p: scores_of(c) for p, c in row.items()} for role, row in values["previous"].items()}
    nodes = tuple(values["overlapping"]), tuple(values["unchecked"])
    return WarmStart(values["source"], values["used"], values["unusable"], *nodes, previous)


def _round_of(values: dict[str, Any]) -> RoundSummary:
    contributions = {
        name: Contribution(**{**part, "history": tuple(part["history"]), "adopted": tuple(part["adopted"])})
        for name, part in values["contributions"].items()
    }
    return RoundSummary(values["number"], values["seconds"], contributions, tuple(values["missed"]))
