import pandas as pd
import pytest

from flea_lab import run_federation
from tests.lab.study.tiny import SIZES


@pytest.fixture(scope="session")
def frames(patients):
    return {path.stem: pd.read_csv(path, parse_dates=["time"]) for path in patients}


@pytest.fixture(scope="session")
def results(frames):
    *learners, newcomer = frames.items()
    return run_federation(dict(learners), newcomers=dict([newcomer]), seed=5, **SIZES)
