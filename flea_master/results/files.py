"""matrix.csv, results.json and the model files."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import flea
from flea.errors import InputError
from flea.models.model import MERGED
from flea.models.model_file import model_from_json, model_to_json, save_model
from flea.names import is_safe
from flea.settings.configuration import settings_from_json
from flea.storage.files import replacing, write_atomically
from flea.storage.homes import check_version, damaged
from flea_master.results import GLOBAL, PERSISTENCE, Contribution, Results, RoundSummary
from flea_master.results.cells import cells_of, scores_of

RESULTS_VERSION = 1
MAX_RESULTS_BYTES = 2**30


def matrix_rows(results: Results) -> Iterator[tuple[str, list[float | None]]]:
    """Each row's label and test scores. The columns are the patients, then the newcomers."""
    rows = {name: name for name in results.patients if name in results.models}
    for label, key in {**rows, GLOBAL: results.chosen, PERSISTENCE: PERSISTENCE}.items():
        cells = cells_of(results.matrix[key], results.settings.task_spec)
        yield label, [cells[p].test if p in cells else None for p in (*results.patients, *results.newcomers)]


def write_results(results: Results, folder: Path) -> None:
    """Each file is replaced in one step, and matrix.csv last: once it exists, so do the others."""
    for name, model in results.models.items():
        if name != MERGED:
            save_model(model, folder / "models" / "personal" / f"{name}.json")
    save_model(results.models[results.chosen], folder / "models" / "global.json")
    with replacing(folder / "results.json") as stream:
        stream.writelines(piece.encode() for piece in _results_json(results))
    # Safe names need no quoting, and none starts as a spreadsheet's formula does.
    lines = [",".join(["model", *results.patients, *results.newcomers])]
    for label, scores in matrix_rows(results):
        lines.append(",".join([label, *("" if score is None else f"{score:.6f}" for score in scores)]))
    write_atomically(folder / "matrix.csv", "\n".join(lines) + "\n")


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
        "models": {name: json.loads(model_to_json(model)) for name, model in results.models.items()},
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
    )
    names = {*results.patients, *results.newcomers, *results.models} - {MERGED}
    rows_fit = set(results.matrix) == {*results.models, PERSISTENCE}
    if not (rows_fit and results.chosen in results.models and all(map(is_safe, names))):
        raise damaged(path)
    return results


def _round_of(values: dict[str, Any]) -> RoundSummary:
    contributions = {
        name: Contribution(**{**part, "history": tuple(part["history"]), "adopted": tuple(part["adopted"])})
        for name, part in values["contributions"].items()
    }
    return RoundSummary(values["number"], values["seconds"], contributions, tuple(values["missed"]))
