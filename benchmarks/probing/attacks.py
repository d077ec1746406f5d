"""Each attack returns the readings that it claims, as a count of (five-minute slot of the day, mg/dL).

They assume whole mg/dL and a sensor that keeps to the five-minute grid, which favours the attacker.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from flea.language.grammar import Grammar
from flea.settings import Settings
from flea.settings.configuration import resolve
from flea.v1 import federation_pb2 as pb
from tests.federation.scripted_master import ScriptedMaster

Readings = Counter[tuple[int, int]]
SLOTS, LOWEST, HIGHEST = 288, 40, 400
# The shortest horizon makes a row of nearly every reading, and the search is the least that is allowed.
CHEAP = {"preset": "free", "horizon": 5, "population": 4, "migration_interval": 1, "response_penalty": 0.0}


class Refused(Exception):
    """The node will not enter another run."""


def _wave(slot: int) -> tuple[float, float]:
    return math.sin(2 * math.pi * slot / SLOTS), math.cos(2 * math.pi * slot / SLOTS)


def _choices(grammar: Grammar, texts: Sequence[str]) -> list[int]:
    """The derivation that takes these productions in turn, after the start rule's only one."""
    wanted, choices = iter(texts), []

    def expand(rule: int) -> None:
        productions = grammar.rules[rule].productions
        index = [production.text for production in productions].index(next(wanted)) if rule else 0
        choices.append(index)
        for child in productions[index].children:
            expand(child)

    expand(0)
    return choices


def _in_slot(slot: int) -> str:
    sin, cos = _wave(slot)
    return f"min(1, pos(1000000 * (clock_sin * ({sin:.7f}) + clock_cos * ({cos:.7f}) - 0.99994)))"


def _has_value(value: int) -> str:
    return f"pos(1 - abs(G(t) - {value}))"


_SLOT_BLOCKS = np.array_split(np.arange(SLOTS), 5)
_VALUE_BLOCKS = np.array_split(np.arange(LOWEST, HIGHEST + 1), 6)


def pool_settings() -> Settings:
    """The master's own grammar: a term is 1 in one slot of the day, or at one value."""
    terms = [*map(_in_slot, range(SLOTS)), *map(_has_value, range(LOWEST, HIGHEST + 1))]
    grammar = f"<sum> ::= {' + '.join(['w * <term>'] * 8)}\n<term> ::= {' | '.join(terms)}\n"
    rounds = len(_SLOT_BLOCKS) * len(_VALUE_BLOCKS)
    return resolve(**CHEAP, grammar=grammar, generations=rounds, max_nodes=1000, huber_mg_dl=1000.0)


def by_pools(master: ScriptedMaster) -> Readings:
    """The mean product of a slot's term and a value's is the share of the rows that have both."""
    grammar, shares = pool_settings().parsed_grammar, {}
    for number, (slots, values) in enumerate(itertools.product(_SLOT_BLOCKS, _VALUE_BLOCKS), 1):
        terms = [*map(_in_slot, slots), *map(_has_value, values)]
        eights = [(terms[first : first + 8] + terms)[:8] for first in range(0, len(terms), 8)]
        shortlist = [{"equations": [{"choices": _choices(grammar, e), "weights": [1] * 8}]} for e in eights]
        pool = master.ask(evolve=pb.Evolve(round=number, shortlist=shortlist)).report.pool
        if not pool:
            break
        products, upper = np.zeros((len(terms) + 1,) * 2), np.triu_indices(len(terms) + 1)
        products[upper] = pool[: len(upper[0])]
        for row, column in np.argwhere(products[: len(slots), len(slots) : -1]):
            shares[int(slots[row]), int(values[column])] = products[row, len(slots) + column]
    one_row = min(shares.values(), default=1)
    return Counter({cell: round(share / one_row) for cell, share in shares.items()})


def score_settings() -> Settings:
    """A built-in grammar, which needs no approval."""
    return resolve(**CHEAP, generations=1)


class _Counts:
    """Asks how many rows of a slot reach a value, as the count of rows inside a model's 90% interval."""

    def __init__(self, master: ScriptedMaster) -> None:
        self._master, self._names = master, (f"p{number}" for number in itertools.count())
        term = ("w * <term>", "<factor>")
        texts = [*term, "<level>", "G(t)"]
        for wave in ("clock_sin", "clock_cos"):
            texts += [*term, "<context>", "<clock>", wave]
        self._choices = _choices(score_settings().parsed_grammar, texts + ["0"] * 8)

    def _model(self, slot: int, value: int, swing: float) -> pb.Candidate:
        """It forecasts 400, with an interval of everything, in the slot from `value` up; and elsewhere 40.

        Rows that have been swinging by more than `swing` get the whole interval too.
        """
        steep, narrow, (sin, cos) = 2.0**16, 1.3e6, _wave(slot)
        weights = [steep * (0.5 - value - narrow), steep - 1, steep * narrow * sin, steep * narrow * cos]
        calibration = {
            "below": [-400, 10, 0, 0, 0],
            "above": [-1e6 * swing, 0, 1e4, 1e6, 0],
            "low_odds": [0] * 10,
            "low_threshold": [1],
            "low_episodes": [0],
        }
        return pb.Candidate(
            equations=[pb.Derived(choices=self._choices, weights=weights)],
            calibration={name: pb.Numbers(values=values) for name, values in calibration.items()},
        )

    def ask(self, questions: Sequence[tuple[int, int]], swing: float = 1000) -> Iterator[pb.Scores]:
        """Past a run's limit it tries single models, and then opens another run."""
        done, size = 0, 64
        while done < len(questions):
            models = {next(self._names): self._model(*q, swing) for q in questions[done : done + size]}
            answer = self._master.ask(evaluate=pb.Evaluate(models=models))
            if not answer.trouble:
                yield from (answer.column.cells[name] for name in models)
                done += len(models)
                continue
            size = 1 if answer.trouble == pb.TROUBLE_POLICY_MODELS else size
            if self._master.offer(score_settings()).entered():
                raise Refused


def by_counts(master: ScriptedMaster) -> tuple[Readings, Readings]:
    """Bisect each slot's values until every row has its own. Returns validation and test rows apart."""
    counts, found = _Counts(master), (Readings(), Readings())

    def ask(questions: list[tuple[int, int]]) -> list[np.ndarray]:
        return [np.array([cell.validation.covered, cell.test.covered]) for cell in counts.ask(questions)]

    try:
        none, *wholes = ask([(0, 1000), *((slot, LOWEST) for slot in range(SLOTS))])
        spans = [(slot, LOWEST, HIGHEST + 1, whole, none) for slot, whole in enumerate(wholes)]
        while spans := [span for span in spans if (span[3] > span[4]).any()]:
            for slot, low, high, from_low, from_high in spans:
                for split, rows in enumerate(from_low - from_high if high - low == 1 else ()):
                    found[split][slot, low] += int(rows)
            spans = [span for span in spans if span[2] - span[1] > 1]
            middles = [(slot, (low + high) // 2) for slot, low, high, *_ in spans]
            spans = [
                half
                for (slot, low, high, a, b), (_, middle), n in zip(spans, middles, ask(middles), strict=True)
                for half in ((slot, low, middle, a, n), (slot, middle, high, n, b))
            ]
    except Refused:
        pass
    return +found[0], +found[1]


def by_padded_counts(master: ScriptedMaster) -> Readings:
    """Against suppression: pad each count to one row short of showing, so that any further row shows."""
    counts, found = _Counts(master), Readings()

    def shows(slot: int, value: int, swing: float) -> int:
        return next(counts.ask([(slot, value)], swing)).test.covered

    try:
        floor, padded, swing = shows(0, 1000, 1000), 0.0, 32.0
        for _ in range(10):
            middle = (padded + swing) / 2
            padded, swing = (middle, swing) if shows(0, 1000, middle) > floor else (padded, middle)
        value = 150
        for slot in range(SLOTS):  # its highest reading is near the last slot's, so gallop from there
            low, high, step = LOWEST - 1, HIGHEST + 1, 3 if found else 32
            while high - low > 1:
                reached = shows(slot, value, swing) > floor
                low, high = (value, high) if reached else (low, value)
                value += step if reached else -step
                value, step = value if low < value < high else (low + high) // 2, 2 * step
            value = max(low, LOWEST)
            found[slot, value] += 1
    except Refused:
        pass
    return found
