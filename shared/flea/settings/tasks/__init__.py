"""The tasks, by name."""

from collections.abc import Mapping
from functools import lru_cache

from flea.language.inputs import InputSpec
from flea.settings.framing import Framing, TaskName
from flea.settings.tasks import blood, forecast, postmeal
from flea.settings.tasks.task import Task

__all__ = ["Task", "inputs_of", "task_named"]

_TASKS = {task.name: task for task in (forecast.TASK, postmeal.TASK, blood.TASK)}


def task_named(name: TaskName) -> Task:
    return _TASKS[name]


@lru_cache(maxsize=16)
def inputs_of(framing: Framing) -> Mapping[str, InputSpec]:
    return task_named(framing.task).inputs(framing)
