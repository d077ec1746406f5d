from typing import get_args

import pytest

from flea.errors import InputError
from flea.settings.configuration import resolve
from flea.settings.framing import TaskName
from flea.settings.schema import Search
from flea_lab.federate import federate
from flea_lab.simulate import simulate_patient


@pytest.fixture(scope="module")
def patients():
    return [simulate_patient(index, days=21).record for index in (1, 2)]


@pytest.mark.parametrize("search", get_args(Search))
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("task", get_args(TaskName))
def test_every_search_federates_every_task_or_says_why_not(patients, task, preset, search):
    budget = {"generations": 3, "migration_interval": 1, "population": 20, "max_selection_pressure": 3}
    settings = resolve(task=task, preset=preset, search=search, **budget)
    if (task, search) == ("postmeal", "moge"):
        with pytest.raises(InputError, match="not for the postmeal task"):
            federate(patients, settings)
        return
    results = federate(patients, settings)
    assert [len(summary.contributions) for summary in results.rounds] == [2, 2, 2]
    assert all(settings.task_spec.score(results.matrix[name][name].test) > 0 for name in results.patients)
