"""A study small enough to run many times."""

import csv

from flea.settings.configuration import resolve
from flea_lab.study.plan import Cohort
from flea_worker.readers import ReadOptions, find_patients

SIZES = {"generations": 4, "migration_interval": 1, "population": 12}
OPTIONS = [f"--{name.replace('_', '-')}={value}" for name, value in SIZES.items()]


def tiny(**changes):
    return resolve(**SIZES | changes)


def cohort_in(people):
    groups = (find_patients([people / name], ReadOptions()) for name in ("learners", "newcomers"))
    return Cohort(*([source.read() for source in group] for group in groups))


def lines_of(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))
