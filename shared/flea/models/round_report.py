"""What a worker tells the master at the end of a round."""

from dataclasses import dataclass

from flea.models.model import Candidate


@dataclass(frozen=True)
class RoundReport:
    round_number: int
    best: Candidate
    score: float  # the task's score of `best` on validation data
    history: tuple[float, ...]  # the task's score on training data, for each generation's best
    adopted: tuple[str, ...]  # whose immigrants entered the population as the round began
    evaluations: int  # formulas that were scored; cache hits do not count
    pool_withheld: bool = False  # by its owner's policy
