"""The blood task on a worker."""

from flea_worker.tasks import WorkerTask
from flea_worker.tasks.blood.outputs import all_inputs, predict
from flea_worker.tasks.blood.problem import BloodProblem
from flea_worker.tasks.blood.samples import check

TASK = WorkerTask(check=check, problem=BloodProblem, predict=predict, inputs=all_inputs)
