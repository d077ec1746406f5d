"""The blood task's figures in docs/blood.md.

python benchmarks/blood.py [--preset paper] [--past-only] [--seeds N] [DATA]

Without DATA it takes simulated patients, whose lag, gain and blood glucose are known.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from flea.models.model import Candidate, Model, realise
from flea.scoring.scores import SplitScore
from flea.settings import Settings
from flea.settings.configuration import resolve
from flea.settings.tasks.blood import RELATIVE_ERROR_LIMITS
from flea_lab.compare.blood_methods import METHODS
from flea_lab.compare.method import Budget
from flea_lab.simulate import SimulatedPatient, simulate_patient
from flea_worker import predict, read_record
from flea_worker.learner import Learner
from flea_worker.record import Record
from flea_worker.tasks.blood import steil_rebrin
from flea_worker.tasks.blood.samples import split_samples
from flea_worker.warm_up import warm_up
from flea_worker.windows import cuts


def federate(records: list[Record], settings: Settings) -> tuple[list[Learner], list[Model]]:
    """The rounds of a federation, in one process."""
    learners = {record.name: Learner(record, settings) for record in records}
    best: dict[str, Candidate] = {}
    for number in range(1, settings.rounds + 1):
        best = {
            name: learner.evolve(number, {other: c for other, c in best.items() if other != name}).best
            for name, learner in learners.items()
        }
    return list(learners.values()), [realise(candidate, settings) for candidate in best.values()]


def print_recovery(patients: list[SimulatedPatient], settings: Settings) -> None:
    errors = []
    for patient in patients:
        measured = split_samples(patient.record, settings.blood).measured
        fitted = steil_rebrin.fit(patient.record.glucose_mg_dl, measured, settings.seed)
        errors.append((abs(fitted.gain - patient.sensor_gain), abs(fitted.lag_min - patient.sensor_lag_min)))
    (gain, lag_min), (worst_gain, worst_lag_min) = np.mean(errors, axis=0), np.max(errors, axis=0)
    print(f"Error of the fitted gain: mean {gain:.3f}, worst {worst_gain:.3f}")
    print(f"Error of the fitted lag: mean {lag_min:.1f} min, worst {worst_lag_min:.1f}")


def rmse_from_truth(patient: SimulatedPatient, model: Model) -> list[float]:
    """Of the sensor and of the model, at every reading of the test data."""
    columns = predict(model, patient.record).columns
    held_out = columns["time"] >= cuts(patient.record).test_s + 60 * model.framing.blood.look_back_min
    truth = np.interp(columns["time"], patient.blood_mg_dl.times_s, patient.blood_mg_dl.values)
    errors = np.array([columns["sensor_mg_dl"], columns["blood_mg_dl"]]) - truth
    return list(np.sqrt(np.mean(errors[:, held_out] ** 2, axis=1)))


def print_scores(scores: dict[str, list[SplitScore]]) -> None:
    print(f"{'':14}  RMSE  beats sensor  within {RELATIVE_ERROR_LIMITS[:4]}%  Clarke A to E")
    for name, each in scores.items():
        rows = sum(score.rows for score in each)
        wins = sum(score.rmse < sensor.rmse for score, sensor in zip(each, scores["sensor"], strict=True))
        within = np.sum([score.details["relative_errors"][:4] for score in each], axis=0) * 100 / rows
        zones = np.sum([score.clarke for score in each], axis=0) * 100 / rows
        rmse = np.mean([score.rmse for score in each])
        print(f"{name:14} {rmse:5.2f}  {wins} of {len(each)}  {within.round(1)}  {zones.round(1)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--past-only", action="store_true")
    parser.add_argument("--patients", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    patients = [] if options.data else [simulate_patient(n + 1) for n in range(options.patients)]
    records = [read_record(options.data)] if options.data else [patient.record for patient in patients]
    window = {"look_ahead_min": 0} if options.past_only else {}

    scores: dict[str, list[SplitScore]] = defaultdict(list)
    truth, sizes, seconds = [], [], 0.0
    for seed in range(options.seeds):
        settings = resolve(task="blood", preset=options.preset, seed=seed, blood=window)
        warm_up(settings)
        started = time.process_time()
        learners, models = federate(records, settings)
        seconds += time.process_time() - started
        for method in METHODS:
            scores[method.name] += [method.run(record, settings, Budget()).score for record in records]
        scores["flea"] += [learner.score(m).test for learner, m in zip(learners, models, strict=True)]
        truth += [rmse_from_truth(patient, model) for patient, model in zip(patients, models, strict=False)]
        sizes += [model.size for model in models]

    print(f"{sum(score.rows for score in scores['sensor']) // options.seeds} test finger-sticks")
    print_scores(scores)
    print(
        f"{np.mean(sizes):.0f} nodes and {seconds / len(sizes):.2f} CPU seconds a patient: {models[0].text}"
    )
    if patients:
        print("RMSE from the true blood glucose: sensor {:.2f}, flea {:.2f}".format(*np.mean(truth, axis=0)))
        print_recovery(patients, settings)


if __name__ == "__main__":
    main()
