"""Start these with tests/compose/run. A scenario's tests are the chapters of one story, and run in order."""

import os
import secrets

import pytest

from tests.compose.engine import ENGINE, call


@pytest.fixture(scope="module")
def image():
    name = f"flea-test-{secrets.token_hex(4)}"
    yield name
    if "COMPOSE_OWN_ENGINE" not in os.environ:  # whose store keeps the layers for the next run
        call(ENGINE, "rmi", name, check=False)
