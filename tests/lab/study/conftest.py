import gc

import pytest

from flea_lab.simulate.cohort import write_patients
from tests.browser import browser, visit  # noqa: F401


@pytest.fixture(scope="session")
def people(tmp_path_factory):
    """Three simulated patients in `learners`, and two in `newcomers`."""
    folder = tmp_path_factory.mktemp("people")
    write_patients(folder / "learners", (1, 2, 3), days=7)
    write_patients(folder / "newcomers", (4, 5), days=7)
    return folder


@pytest.fixture(autouse=True)
def quick_collections():
    """As the command does: statsmodels collects garbage in every statistical test."""
    gc.freeze()
    yield
    gc.unfreeze()
