"""What a worker does with each assignment. Nothing here knows of the network."""

import time
from collections.abc import Mapping
from pathlib import Path

from flea.errors import FleaError, InputError
from flea.models.model import MERGED, Candidate, Model, realise
from flea.models.model_file import model_to_json, save_model
from flea.names import is_safe
from flea.network.wire import (
    MAX_MODELS,
    MAX_SHORTLIST,
    PERSISTENCE,
    BadMessage,
    candidate_from_wire,
    report_to_wire,
    scores_to_wire,
)
from flea.storage.files import write_atomically
from flea.v1 import federation_pb2 as pb
from flea_worker.learner import Learner
from flea_worker.node.checkpoint import CHECKPOINT_FILE, Checkpoint, load_checkpoint, save_checkpoint
from flea_worker.node.link import Terms, log
from flea_worker.record import Record


class Work:
    def __init__(self, record: Record, terms: Terms, home: Path, threads: int) -> None:
        self._record, self._home = record, home
        self._settings, self._newcomer, self._simulated = terms.settings, terms.newcomer, terms.simulated
        self._merges = terms.settings.merge and terms.settings.exchange
        self._learner = Learner(record, terms.settings, threads=threads)
        self._report: pb.Report | None = None
        self._told_missing: set[str] = set()

    def resume(self) -> None:
        if checkpoint := load_checkpoint(self._home):
            try:
                self._learner.restore(checkpoint.learner)
            except InputError as error:
                raise InputError(f"Cannot resume from {self._home / CHECKPOINT_FILE}: {error}") from None
            self._report = checkpoint.report
            log.info("resumed", f"resuming after round {checkpoint.report.round}")

    def evolve(self, assignment: pb.Evolve) -> pb.Report:
        settings, number = self._settings, assignment.round
        if self._newcomer or not 1 <= number <= settings.rounds:
            raise BadMessage(f"This worker has no round {number}.")
        if self._report and self._report.round >= number:
            return self._report  # done before a crash or a break
        most = settings.immigrant_limit + self._merges if settings.exchange else 0
        checked, shortlist = self._checked(assignment.immigrants, most), self._shortlist(assignment)
        started_s = time.monotonic()
        report = self._learner.evolve(number, {name: candidate for name, (candidate, _) in checked.items()})
        best = realise(report.best, settings, self._record.name)
        if number == settings.rounds:  # before the checkpoint, which says that the round is done
            save_model(best, self._home / "personal.json")
            write_atomically(self._home / "sizes.csv", self._learner.size_table())
        self._report = report_to_wire(report)
        if shortlist:
            self._report.pool.extend(self._learner.pool(shortlist))
        save_checkpoint(self._home, Checkpoint(self._report, self._learner.checkpoint()))
        log.info(
            "round",
            f"round {number}/{settings.rounds} took {time.monotonic() - started_s:.1f} s; best "
            f"{settings.task_spec.score_name} on validation data {report.score:.4f}, size {best.size}; "
            f"took in {len(report.adopted)} of {len(checked)} immigrants",
            round=number,
            score=report.score,
        )
        return self._report

    def _shortlist(self, assignment: pb.Evolve) -> list[Candidate]:
        if len(assignment.shortlist) > (MAX_SHORTLIST if self._merges else 0):
            raise BadMessage("The shortlist is too long, or the settings allow none.")
        candidates = [candidate_from_wire(message) for message in assignment.shortlist]
        for candidate in candidates:
            realise(candidate, self._settings)
        return candidates

    def evaluate(self, assignment: pb.Evaluate) -> pb.Column:
        models = {name: model for name, (_, model) in self._checked(assignment.models, MAX_MODELS).items()}
        missing = {name for model in models.values() for name in self._learner.missing_inputs(model)}
        if untold := sorted(missing - self._told_missing):
            self._told_missing |= missing
            log.warning(
                "missing_inputs", f"the record lacks inputs that some models use: {', '.join(untold)}"
            )
        scores = {name: self._learner.score(model) for name, model in models.items()}
        if assignment.persistence:
            scores[PERSISTENCE] = self._learner.persistence()
        log.info("scored", f"scored {len(models)} of the final models", models=list(models))
        return pb.Column(cells={name: scores_to_wire(cell) for name, cell in scores.items()})

    def keep(self, outcome: pb.Outcome) -> None:
        """Store the global model, and draw the patient's own report."""
        ((_, model),) = self._checked({outcome.origin: outcome.global_model}, 1).values()
        path, page, content = (
            self._home / "global.json",
            self._home / "report.html",
            model_to_json(model).encode(),
        )
        if page.exists() and path.exists() and path.read_bytes() == content:
            return
        page.unlink(missing_ok=True)
        write_atomically(path, content)
        log.info("global", f"the global model is in {path}: {model.text}", chosen=model.origin)
        try:
            from flea_worker.report import write_patient_report

            write_patient_report(
                self._record, self._personal(), model, page, self._settings.units, simulated=self._simulated
            )
        except Exception as error:  # whatever goes wrong with a picture, the models stand
            reason = str(error) if isinstance(error, FleaError) else repr(error)
            log.warning("no_report", f"could not draw {page}; the models are complete: {reason}")

    def _personal(self) -> Model | None:
        if self._report is None or self._report.round != self._settings.rounds:
            return None
        return realise(candidate_from_wire(self._report.best), self._settings, self._record.name)

    def _checked(self, named: Mapping[str, pb.Candidate], most: int) -> dict[str, tuple[Candidate, Model]]:
        """In order of name, since a protobuf map has no order of its own."""
        if len(named) > most:
            raise BadMessage(f"It holds {len(named)} models, and the limit is {most}.")
        if not all(is_safe(name) or name == MERGED for name in named):
            raise BadMessage("A model has a name that no patient can have.")
        candidates = {name: candidate_from_wire(named[name]) for name in sorted(named)}
        return {name: (c, realise(c, self._settings, name)) for name, c in candidates.items()}
