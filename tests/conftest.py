import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from flea.settings.configuration import resolve
from flea_lab.simulate import write_cohort
from flea_worker.warm_up import warm_up
from tests.browser import browser, visit
from tests.federation.rig import TINY, Rig
from tests.startup import sitecustomize

__all__ = ["browser", "visit"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

REFERENCE = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    for category in sitecustomize.CATEGORIES:
        config.addinivalue_line("filterwarnings", f"error::{category.__name__}:{sitecustomize.OUR_MODULES}.*")
    folders = (str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH"))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


@pytest.fixture(scope="session")
def reference():
    """The reference folder beside the checkout, with real patients' records."""
    if not (REFERENCE / "data").is_dir():
        pytest.skip("the reference data is not beside this checkout, in ../shared")
    return REFERENCE


@pytest.fixture(scope="session")
def flea():
    """Runs the real command in a process of its own."""

    def run(*arguments, timeout=300, **options):
        command = [sys.executable, "-m", "flea_cli", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run


@pytest.fixture(scope="session")
def patients(tmp_path_factory):
    """Three short simulated records. The kernels are ready, so no worker spends a deadline on that."""
    warm_up(resolve(**TINY))
    return write_cohort(tmp_path_factory.mktemp("patients"), 3, days=7)


@pytest.fixture
def make_rig(tmp_path):
    rigs = []

    def make(settings, **options):
        rigs.append(Rig(tmp_path / f"rig-{len(rigs)}", settings, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()
