"""What a comparison needs of a method, whatever the task."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationError

from flea.errors import InputError, did_you_mean
from flea.scoring.scores import SplitScore
from flea.settings import Settings
from flea.settings.framing import Section
from flea_worker.record import Record


class Budget(Section):
    """How much work the methods do, beyond what the federation's settings say."""

    searches: Literal["settings", "paper"] = "settings"  # whose population and generations the searches use
    runs: Annotated[int, Field(ge=1, le=100)] = 3  # of each search; the best on training data is kept
    selection_pressure: Annotated[float, Field(ge=1, le=1000)] = 15.0  # where gp-os ends
    trees: Annotated[int, Field(ge=1, le=5000)] = 100
    epochs: Annotated[int, Field(ge=1, le=10_000)] = 12  # at most: a network stops when validation stalls
    members: Annotated[int, Field(ge=1, le=1000)] = 25
    blocks: Literal["moving", "non-overlapping"] = "moving"
    block_min: Annotated[int, Field(ge=5, le=10_080)] = 60
    sample_share: Annotated[float, Field(gt=0, le=1)] = 0.66


BAGGING_FIELDS = {"members", "blocks", "block_min", "sample_share"}
BUDGETS: dict[str, dict[str, object]] = {
    "quick": {},
    "paper": {"searches": "paper", "runs": 10, "selection_pressure": 200, "epochs": 100, "members": 100},
}


def make_budget(name: str, **options: object) -> Budget:
    """Options win over the named budget. An option that is None was not given."""
    if name not in BUDGETS:
        raise InputError(f"{name[:40]!r} is no budget. {did_you_mean(name, BUDGETS)}")
    given = {field: value for field, value in options.items() if value is not None}
    try:
        return Budget.model_validate(BUDGETS[name] | given)
    except ValidationError as error:
        problem = error.errors()[0]
        flag, reason = str(problem["loc"][0]).replace("_", "-"), problem["msg"].replace("Input", "it")
        raise InputError(f"--{flag} cannot be {problem['input']!r:.40}: {reason}.") from None


class FrontPoint(Section):
    """A formula that no other beat on both training measures, and how it did on test data."""

    training_rmse: float
    training_clarke_penalty: float
    test_rmse: float
    test_clarke_penalty: float
    size: int
    formula: str


class Outcome(Section):
    """One method on one patient."""

    score: SplitScore  # on test data, on the rows that the task's own baseline is scored on
    size: int  # nodes of a formula or of trees, or else fitted numbers
    formula: str = ""  # if the model is one
    note: str = ""  # what the reader should know of this run
    front: tuple[FrontPoint, ...] = ()


@dataclass(frozen=True)
class Method:
    """A task's module `flea_lab.compare.TASK_methods` lists these in a tuple called METHODS."""

    name: str
    summary: str  # a phrase for the report
    run: Callable[[Record, Settings, Budget], Outcome]  # on one thread, maybe in another process
    default: bool = True  # whether it runs when no methods are named
    needs: tuple[str, ...] = ()  # modules from an extra, which are checked before anything runs
    # Loads what `run` needs, once and before any clock starts.
    prepare: Callable[[Settings], object] = lambda settings: None


def random_for(record: Record, settings: Settings, method: str) -> np.random.Generator:
    """A stream for each patient and method, so that neither order nor an interruption can change a result."""
    key = hashlib.sha256(f"{record.name}\0{method}".encode()).digest()
    return np.random.default_rng([settings.seed, int.from_bytes(key[:8])])
