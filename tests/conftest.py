import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

REFERENCE = Path(__file__).resolve().parents[2] / "shared"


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
