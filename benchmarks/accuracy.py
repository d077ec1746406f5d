"""The default preset's accuracy on test data, and what federating is worth, as means over seeds.

python -m benchmarks.accuracy COHORT [NEWCOMERS] [--seeds 5] [--scorer score.py]
"""

import argparse
import functools
import json
import operator
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from flea.language.formula import summands
from flea.models.model import MERGED, realise
from flea.scoring.alarms import trend_alarm
from flea.settings.configuration import resolve
from flea_lab.federate import federate_with_models
from flea_master.results import PERSISTENCE
from flea_worker.learner import Learner
from flea_worker.prediction import predict, write_prediction
from flea_worker.readers import find_patients
from flea_worker.record import SIGNALS
from flea_worker.windows import cuts

SHORT_DAYS = 3
ARMS = {"": {}, ", free": {"preset": "free"}, ", no exchange": {"exchange": False}}


def read(folder):
    return [source.read() for source in find_patients([folder])] if folder else []


def shortened(record):
    """The same test data, with only the days just before it to learn from."""
    test_s = int(np.ceil(cuts(record).test_s))
    kept = {name: getattr(record, name).between(test_s - SHORT_DAYS * 86_400, np.inf) for name in SIGNALS}
    return replace(record, test_start_s=test_s, **kept)


def joined(record, settings, finalists):
    """A node that joins after the end: it runs every round beside the final models."""
    learner = Learner(record, settings)
    for number in range(1, settings.rounds + 1):
        best = learner.evolve(number, finalists).best
    return learner.score(realise(best, settings)).test


def outside_scores(scorer, cohort, horizon, forecasters, baselines):
    """What a script that shares no code with FLEA makes of `flea predict`'s output."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, scorer, cohort]
        for label, pairs in forecasters.items():
            (folder := Path(scratch, label)).mkdir()
            for record, model in pairs:
                with (folder / f"{record.name}.csv").open("w", newline="") as stream:
                    write_prediction(predict(model, record), record, stream)
            command.append(f"{label}={folder}")
        command += ["--json", "--horizon", str(horizon), *([] if baselines else ["--no-lightgbm"])]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def one_run(options, seed, horizon, arm):
    settings = resolve(seed=seed, horizon=horizon, **ARMS[arm])
    records, newcomers = read(options.cohort), read(options.newcomers)
    started = time.process_time()
    results, finalists = federate_with_models(records, settings, newcomers)
    seconds = time.process_time() - started
    matrix, chosen = results.matrix, results.chosen
    scores = {
        f"Personal{arm}": [matrix[name][name].test for name in results.patients],
        f"Global{arm}": [matrix[chosen][name].test for name in results.patients],
        f"Newcomers: global{arm}": [matrix[chosen][name].test for name in results.newcomers],
    }
    facts = {
        f"terms besides G(t){arm}": [len(summands(model.formula)) - 1 for model in results.models.values()],
        f"global is the merged model{arm}": [chosen == MERGED],
        f"F1 of personal models on the other patients{arm}": [
            np.mean([matrix[a][b].test.f1 for a in results.patients for b in results.patients if a != b])
        ],
        f"CPU seconds{arm}": [seconds],
    }
    if not arm:
        floors = [matrix[PERSISTENCE][name].test for name in results.patients]
        scores["Persistence"] = floors
        scores["Persistence, with the trend alarm"] = [
            s.model_copy(update={"lows": trend_alarm(s)}) for s in floors
        ]
        scores["Newcomers: persistence"] = [matrix[PERSISTENCE][name].test for name in results.newcomers]
    if not arm and horizon == options.horizons[0]:
        for label, given in (("from the federation", finalists), ("alone", {})):
            short = [joined(shortened(record), settings, given) for record in newcomers]
            scores[f"Newcomers: {SHORT_DAYS} days, {label}"] = short
    forecasters = {
        f"personal{arm}": [(record, results.models[record.name]) for record in records],
        f"global{arm}": [(record, results.models[chosen]) for record in records],
    }
    if not options.scorer or not settings.exchange:
        return scores, facts, {}
    baselines = options.lightgbm and not (seed or arm)
    return scores, facts, outside_scores(options.scorer, options.cohort, horizon, forecasters, baselines)


def spread(values, digits):
    text = f"{np.mean(values):.{digits}f}"
    return f"{text} ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 and np.ptp(values) else text


def row(*cells):
    print("|", " | ".join(cells), "|")


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def show(horizon, runs):
    scores, facts, outside = (defaultdict(list) for _ in range(3))
    for run in runs:
        for collected, part in zip((scores, facts, outside), run, strict=True):
            for label, value in part.items():
                collected[label].append(value)
    lows_columns = ("Low recall", "Low precision", "Episodes caught", "Lead, min", "False alarms a day")
    heading(f"{horizon} minutes", "F1", "RMSE", *lows_columns, "Coverage")
    for label, seeds in sorted(scores.items(), key=lambda item: item[0].startswith("New")):
        if not (cells := [cell for seed in seeds for cell in seed]):
            continue
        lows = functools.reduce(operator.add, (cell.lows for cell in cells))
        shares = (lows.recall, lows.precision, lows.episode_recall)
        row(
            label,
            spread([np.mean([cell.f1 for cell in seed]) for seed in seeds], 4),
            spread([np.mean([cell.rmse for cell in seed]) for seed in seeds], 2),
            *(f"{share or 0:.3f}" for share in shares),
            f"{lows.lead_min or 0:.0f}",
            f"{lows.false_alarms_per_day:.2f}",
            "" if cells[0].covered is None else f"{np.mean([cell.coverage for cell in cells]):.3f}",
        )
    if outside:
        heading(
            f"{horizon} minutes, outside scorer",
            "F1",
            "RMSE",
            *lows_columns[:2],
            "Trend alarm's precision",
            "Low F1",
        )
        for label, seeds in outside.items():
            measures = {
                "f1": 4,
                "rmse": 2,
                "low_recall": 3,
                "low_precision": 3,
                "trend_precision": 3,
                "low_f1": 3,
            }
            row(label, *(spread([seed[name] for seed in seeds], digits) for name, digits in measures.items()))
    print()
    for label, seeds in facts.items():
        values = np.concatenate(seeds)
        print(f"- {label}: mean {values.mean():.4g}, greatest {values.max():.4g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("newcomers", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--horizons", type=int, nargs="+", default=[30, 60])
    parser.add_argument("--scorer", type=Path, help="a script that scores folders of predictions")
    parser.add_argument("--lightgbm", action="store_true", help="have the scorer fit LightGBM too")
    parser.add_argument("--default-only", action="store_true", help="leave out the rival settings")
    options = parser.parse_args()
    for horizon in options.horizons:
        arms = ARMS if horizon == options.horizons[0] and not options.default_only else [""]
        jobs = (
            delayed(one_run)(options, seed, horizon, arm) for arm in arms for seed in range(options.seeds)
        )
        show(horizon, Parallel(n_jobs=-1)(jobs))


if __name__ == "__main__":
    main()
