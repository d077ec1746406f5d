"""What the runs add up to. The patient is the unit of every test: more seeds make no more patients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flea.pages import Units
from flea.settings.tasks import Task
from flea_lab.stats import Analysis, analyse
from flea_lab.study.plan import CONTROL, WITH, WITHOUT, Arm, Job, Plan
from flea_lab.study.runs import METRICS, Floats, Role, Run, best_run
from flea_master.results import Results

HEADLINE_METRICS = ("score", "rmse")


@dataclass(frozen=True)
class Spread:
    """Over runs, of the mean over patients."""

    mean: float
    sd: float | None  # one run has none
    least: float
    most: float


@dataclass(frozen=True, eq=False)
class Findings:
    """Errors are in `units`. In place of an arm, None stands for persistence."""

    plan: Plan
    runs: Mapping[Arm, list[Run]]  # in order of seed
    best_results: Mapping[Arm, Results]  # the best run of each main arm, in full
    units: Units
    simulated: bool
    places: Mapping[Job, str]  # each run's folder
    data_note: str  # where the records were, and who is left out

    @property
    def task(self) -> Task:
        return self.plan.settings.task_spec

    @property
    def arms(self) -> dict[str, Arm]:
        """The two that the paper compares."""
        return {WITH: self.plan.main, WITHOUT: CONTROL}

    @property
    def methods(self) -> dict[str, Arm | None]:
        return {**self.arms, self.task.baseline_name: None}

    @property
    def swept(self) -> dict[str, Arm]:
        return {f"interval {arm.interval}" if arm.interval else "no exchange": arm for arm in self.plan.arms}

    @property
    def roles(self) -> list[Role]:
        return list(self.runs[CONTROL][0].scores)

    def names(self, role: Role) -> tuple[str, ...]:
        results = self.best_results[CONTROL]
        return results.newcomers if role == "newcomers" else results.patients

    def is_error(self, metric: str) -> bool:
        return metric in ("rmse", "mae") or (metric.endswith("score") and bool(self.task.score_unit))

    def lower_is_better(self, metric: str) -> bool:
        return not self.task.higher_is_better if metric.endswith("score") else self.is_error(metric)

    def values(self, arm: Arm | None, role: Role, metric: str) -> Floats:
        """A row a run and a column a patient. Persistence has one row."""
        tables = (
            [run.scores[role] for run in self.runs[arm]] if arm else [self.runs[CONTROL][0].baseline[role]]
        )
        column = METRICS.index(metric)
        return np.array([t[:, column] for t in tables]) / (self.units.mg_dl if self.is_error(metric) else 1)

    def spread(self, arm: Arm | None, role: Role, metric: str) -> Spread:
        means = self.values(arm, role, metric).mean(axis=1)
        sd = float(means.std(ddof=1)) if len(means) > 1 else None
        return Spread(float(means.mean()), sd, float(means.min()), float(means.max()))

    def size(self, arm: Arm, role: Role) -> float:
        return float(np.mean([run.sizes[role] for run in self.runs[arm]]))

    def best(self, arm: Arm) -> Run:
        return best_run(self.runs[arm], self.task)

    def of_best(self, arm: Arm | None, role: Role, metric: str) -> Floats:
        """The best run's value for each patient."""
        row: Floats = self.values(arm, role, metric)[self.runs[arm].index(self.best(arm)) if arm else 0]
        return row

    def seeds_won(self, role: Role, metric: str) -> int:
        """The seeds on which exchange gave the better mean."""
        gaps = (self.values(self.plan.main, role, metric) - self.values(CONTROL, role, metric)).mean(axis=1)
        return int(np.count_nonzero(gaps < 0 if self.lower_is_better(metric) else gaps > 0))

    @cached_property
    def contrasts(self) -> dict[tuple[Role, str], Analysis]:
        """With exchange against without, on each patient's mean over the runs."""
        return {
            (role, metric): self._analyse(
                {name: self.values(arm, role, metric).mean(axis=0) for name, arm in self.arms.items()},
                metric,
                control=WITH,
            )
            for role in self.roles
            for metric in HEADLINE_METRICS
        }

    @cached_property
    def paper_test(self) -> Analysis:
        """Tables 9 and 10: the best runs' global models, on the patients and the newcomers together."""
        return self._analyse({name: self._everyone(arm, best=True) for name, arm in self.arms.items()})

    @cached_property
    def baseline_tests(self) -> list[Analysis]:
        """The same test, of each of those models against persistence."""
        floor = {self.task.baseline_name: self._everyone(None, best=True)}
        return [
            self._analyse({name: self._everyone(arm, best=True), **floor}, control=name)
            for name, arm in self.arms.items()
        ]

    @cached_property
    def ranking(self) -> Analysis:
        """Every arm's global model and persistence, on each patient's and newcomer's mean over the runs."""
        arms = self.swept if self.plan.sweep else {"exchange": self.plan.main, "no exchange": CONTROL}
        methods = {**arms, self.task.baseline_name: None}
        return self._analyse({name: self._everyone(arm, best=False) for name, arm in methods.items()})

    @property
    def best_arm(self) -> Arm:
        """By the global model's mean validation score. A tie goes to the arm that sends least."""
        return max(
            reversed(self.plan.arms),
            key=lambda arm: self.task.merit(self.spread(arm, "global", "validation_score").mean),
        )

    def _everyone(self, arm: Arm | None, *, best: bool) -> Floats:
        roles = [role for role in self.roles if role in ("global", "newcomers")]
        return np.concatenate(
            [
                self.of_best(arm, r, "score") if best else self.values(arm, r, "score").mean(axis=0)
                for r in roles
            ]
        )

    def _analyse(
        self, columns: dict[str, Floats], metric: str = "score", control: str | None = None
    ) -> Analysis:
        table = np.column_stack(list(columns.values()))
        return analyse(table, list(columns), lower_is_better=self.lower_is_better(metric), control=control)
