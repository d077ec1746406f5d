import pytest

from flea_lab.simulate import simulate_patient


@pytest.fixture(scope="session")
def patients():
    return [simulate_patient(index, days=14).record for index in (1, 2, 3)]


@pytest.fixture(scope="session")
def patient(patients):
    return patients[0]
