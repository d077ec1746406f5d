"""The weights that the sign guarantee allows, for terms in the engine's flat code."""

import numpy as np

from flea.language.inputs import InputSpec
from flea.models.signs import weight_range
from flea.settings import Settings
from flea_worker.engine.code import decompile, input_token, weight_counts
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.terms import split

_ANY = (-np.inf, np.inf)
_MAX_KNOWN = 50_000


class WeightRanges:
    def __init__(self, settings: Settings) -> None:
        self._framing, self._names = settings.framing, settings.parsed_grammar.input_names
        specs: list[InputSpec] = [settings.task_spec.inputs(settings)[name] for name in self._names]
        self._bound = {input_token(i) for i, spec in enumerate(specs) if spec.dose or spec.family == "state"}
        self._known: dict[bytes, tuple[float, float]] = {}

    def of_term(self, code: Ints) -> tuple[float, float]:
        if (key := code.tobytes()) not in self._known:
            if len(self._known) >= _MAX_KNOWN:
                self._known.clear()
            free = self._bound.isdisjoint(code.tolist())
            self._known[key] = _ANY if free else weight_range(decompile(code, self._names), self._framing)
        return self._known[key]

    def of_programs(self, programs: Ragged) -> Doubles:
        """[program, weight, 2], padded with zeros on the right."""
        spans, counts = split(programs).spans, weight_counts(programs)
        ranges = np.zeros((programs.rows, counts.max(initial=0), 2))
        found = [self.of_term(programs.values[first:last]) for first, last, w in spans.tolist() if w]
        ranges[np.arange(ranges.shape[1]) < counts[:, None]] = np.reshape(found, (-1, 2))
        return ranges
