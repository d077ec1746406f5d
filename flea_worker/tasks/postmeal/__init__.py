"""The postmeal task on a worker."""

import numpy as np

from flea.settings.tasks.postmeal import STEPS
from flea_worker.engine.code import WEIGHT
from flea_worker.engine.course_fit import fit_courses, with_weights
from flea_worker.engine.courses import course_table, courses
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.tasks import WorkerTask
from flea_worker.tasks.postmeal.outputs import all_inputs, predict
from flea_worker.tasks.postmeal.problem import PostmealProblem, check


def _warm_up() -> None:
    ones, program, thread_pool = np.ones((1, STEPS)), ragged([[WEIGHT]]), ThreadPool()
    table = course_table([ones, ones], 0, 1, 10)
    courses(
        with_weights(program, fit_courses(program, table, ones, np.ones(1), thread_pool, passes=1)),
        table,
        thread_pool,
    )


TASK = WorkerTask(check=check, problem=PostmealProblem, predict=predict, inputs=all_inputs, warm_up=_warm_up)
