from dataclasses import replace

import numpy as np

from flea.settings.configuration import resolve
from flea_worker.record import SIGNALS, Series


def small(**options):
    return resolve(**{"generations": 12, "migration_interval": 4, "population": 40, **options})


def series(minutes, values):
    times_s = (np.array(minutes) * 60).astype(np.int64)
    return Series(times_s, np.broadcast_to(np.array(values, float), len(times_s)).copy())


def until(record, end_s):
    return replace(record, **{name: getattr(record, name).between(-np.inf, end_s) for name in SIGNALS})
