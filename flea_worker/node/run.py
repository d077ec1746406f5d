"""The course of a run on a worker."""

import logging
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from flea.errors import InputError, TooLittleData
from flea.language.derivation import BadModel
from flea.network.tokens import Token
from flea.network.wire import BadMessage
from flea.settings import Settings
from flea.storage.homes import occupy, sweep_drafts
from flea.v1 import federation_pb2 as pb
from flea_worker.node.checkpoint import CHECKPOINT_FILE
from flea_worker.node.identity import IDENTITY_FILE, JOINING_KEY_FILE, load_identity, needs_joining
from flea_worker.node.link import Link, Refused, RunOver, log
from flea_worker.node.state import STATE_FILE, last_state, write_state
from flea_worker.node.work import Work
from flea_worker.record import Record
from flea_worker.warm_up import warm_up


@dataclass(frozen=True)
class WorkerOptions:
    home: Path
    token: Token | None = None
    address: str | None = None  # in place of the token's
    threads: int = 1
    exit_when_done: bool = False
    master_returns: bool = True  # False under `flea run`, where nobody would restart it


def take_part(link: Link, work: Work, settings: Settings, options: WorkerOptions) -> None:
    """Algorithm 2 of De Falco et al. (2023). `Learner.evolve` holds its inner loop, over generations."""
    for assignment in link.assignments(settings):
        match assignment.WhichOneof("kind"):
            case "evolve":
                # Take in the other workers' best models where they beat the worst of our own, evolve for
                # the migration interval, and send the best local model.
                link.answer(pb.Answer(report=work.evolve(assignment.evolve)))
            case "evaluate":
                # Score the final best models on the local data, and send their fitness.
                link.answer(pb.Answer(column=work.evaluate(assignment.evaluate)))
            case "outcome":
                work.keep(assignment.outcome)
                kept = pb.Answer(outcome_kept=pb.Receipt())
                if assignment.outcome.closing:
                    write_state(options.home, "finished")  # first: once it has our answer, the master is gone
                if assignment.outcome.closing or options.exit_when_done:
                    link.last_word(kept)
                    return
                link.answer(kept)
            case _:
                raise BadMessage("It is of a kind that this version of FLEA does not know.")


def run_worker(record: Record, options: WorkerOptions, console: logging.Handler) -> None:
    """Returns when the run is over. Beside a master that stays up, that is only with `exit_when_done`."""
    home = options.home
    if (home / "federation.json").exists():
        raise InputError(f"{home} is a master's home. Give the worker a --home of its own.")
    if options.token is None and not (home / IDENTITY_FILE).exists():
        raise InputError(
            f"{home} has not joined a federation. Ask the operator to run `flea invite`, and pass the token "
            "with --join."
        )
    with occupy(home, "worker"), log.writing(home / "worker.log", console):
        sweep_drafts(home, CHECKPOINT_FILE, IDENTITY_FILE, JOINING_KEY_FILE, STATE_FILE)
        sweep_drafts(home, "personal.json", "global.json", "sizes.csv", "report.html")
        for note in record.notes:
            log.info("note", note)
        if last_state(home) != "finished":
            write_state(home, "starting")
        try:
            with closing(_open_link(options)) as link:
                link.master_returns = options.master_returns
                _serve(link, replace(record, name=link.identity.name), options)
        except RunOver:
            log.info("finished", "the run is over and its master has exited")
        else:
            log.info("finished", f"finished; the models and the report are in {home}")


def _open_link(options: WorkerOptions) -> Link:
    identity = load_identity(options.home)
    if options.token and needs_joining(options.home, identity, options.token):
        return Link.joining(options.home, options.token, options.address)
    assert identity is not None
    return Link(options.home, identity, options.address)


def _serve(link: Link, record: Record, options: WorkerOptions) -> None:
    """The master learns only the kind of a failure. Its message, which may quote the record, stays here."""
    terms = link.greet()
    try:
        warm_up(terms.settings, lambda text: log.info("compiling", text))
        work = Work(record, terms, options.home, options.threads)
    except TooLittleData:
        link.last_word(pb.Answer(trouble=pb.TROUBLE_TOO_LITTLE_DATA))
        raise
    try:
        work.resume()
    except InputError:
        link.last_word(pb.Answer(trouble=pb.TROUBLE_CHECKPOINT))
        raise
    try:
        take_part(link, work, terms.settings, options)
    except BadModel as error:
        link.last_word(pb.Answer(trouble=pb.TROUBLE_BAD_ASSIGNMENT))
        raise Refused(f"The master sent an invalid assignment. {error} Tell the operator.") from None
