"""A Learner that can play many runs, and repeats no search."""

from flea_worker.learner import Learner


class Replaying(Learner):
    """A round depends only on its checkpoint and immigrants. Any change in what it was sent is a miss."""

    def __init__(self, record, settings):
        super().__init__(record, settings)
        self._rounds, self._sent = {(): (None, self.checkpoint())}, ()
        self._answers = {}

    def evolve(self, round_number, immigrants):
        before = self._sent if round_number > 1 else ()
        self._sent = (*before, repr(sorted(immigrants.items())))
        if self._sent not in self._rounds:
            self.restore(self._rounds[before][1])
            self._rounds[self._sent] = super().evolve(round_number, immigrants), self.checkpoint()
        return self._rounds[self._sent][0]

    def pool(self, candidates):
        return self._once(super().pool, candidates)

    def score(self, model):
        return self._once(super().score, model)

    def _once(self, answer, question):
        if (key := repr(question)) not in self._answers:
            self._answers[key] = answer(question)
        return self._answers[key]
