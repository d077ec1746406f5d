import pytest

from flea.configuration import resolve
from flea_lab.simulate import write_cohort
from flea_worker.engine.warm import warm_up
from tests.federation.rig import TINY, Rig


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
