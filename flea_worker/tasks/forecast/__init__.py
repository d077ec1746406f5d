"""The forecast task on a worker."""

from flea_worker.tasks import WorkerTask
from flea_worker.tasks.forecast.measures import warm_up
from flea_worker.tasks.forecast.outputs import all_inputs, predict
from flea_worker.tasks.forecast.problem import ForecastProblem, check

TASK = WorkerTask(check=check, problem=ForecastProblem, predict=predict, inputs=all_inputs, warm_up=warm_up)
