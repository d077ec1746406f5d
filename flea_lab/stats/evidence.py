"""The results of every test on one table."""

from dataclasses import dataclass

from flea_lab.stats.omnibus import Quade, RankTest
from flea_lab.stats.paired import Effect, Wilcoxon
from flea_lab.stats.plackett_luce import Strength
from flea_lab.stats.posthoc import Nemenyi, PostHoc


@dataclass(frozen=True)
class Evidence:
    """`post_hoc`, `wilcoxon` and `effects` set the control against each other method, by its name."""

    patients: int
    methods: list[str]  # best first, by Quade's ranks
    lower_is_better: bool
    alpha: float
    control: str
    significant: bool  # whether the omnibus test supports any difference
    differences: list[tuple[str, str]]  # the (better, worse) pairs that may be claimed
    means: dict[str, float]
    quade: Quade
    friedman: RankTest
    post_hoc: dict[str, PostHoc]
    wilcoxon: dict[str, Wilcoxon]
    effects: dict[str, Effect]
    nemenyi: Nemenyi
    plackett_luce: dict[str, Strength]
