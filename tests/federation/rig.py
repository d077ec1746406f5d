"""Real masters and workers for the tests, and puppets: clients whose every message a test chooses."""

import socket
import subprocess
import sys
import time

import numpy as np

from flea.models.model import Candidate, Derived
from flea.models.round_report import RoundReport
from flea.network.certificates import Credentials, load_certificate, new_key, signing_request
from flea.network.channels import dial
from flea.network.tokens import token_to_text
from flea.network.wire import PERSISTENCE, PROTOCOL, report_to_wire, scores_to_wire
from flea.scoring.scores import CellScores, measure
from flea.settings.configuration import resolve
from flea.storage.files import write_atomically
from flea.storage.homes import run_folder
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationStub
from flea_master.members.roster import invite
from flea_master.new_home import create_home
from flea_master.runs.queue import Submission, submit
from flea_master.runs.status import read_status

TINY = {"generations": 6, "migration_interval": 2, "population": 16}
PATIENCE_S = 120
RESULTS = ("matrix.csv", "results.json", "report.html", "models/**/*.json")


def plain_settings(**changes):
    """Two rounds, and a grammar whose models a test can write by hand."""
    grammar = "<e> ::= G(t) | G(t) + dG15 | G(t) + dG30 | <e> + <e>"
    values = {
        "preset": "paper",
        "grammar": grammar,
        "generations": 2,
        "migration_interval": 1,
        "population": 8,
    }
    return resolve(**{**values, **changes})


def candidate(*choices):
    return Candidate((Derived(choices),))


def report(number, choices=(0,), score=0.5):
    return report_to_wire(RoundReport(number, candidate(*choices), score, (score,), (), 8))


def scores(wrong=0, test_wrong=None, failed=0):
    """Of twenty forecasts, `wrong` fall in another class."""

    def part(count, failures):
        forecast = np.full(20, 100.0)
        forecast[:count] = 200
        forecast[:failures] = np.nan
        return measure(np.full(20, 100.0), forecast)

    return CellScores(
        validation=part(wrong, failed), test=part(wrong if test_wrong is None else test_wrong, 0)
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(holds, what="the condition"):
    end_s = time.monotonic() + PATIENCE_S
    while not (found := holds()):
        assert time.monotonic() < end_s, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return found


def write_days(source, target, days, skip_days=0):
    """A part of a simulated patient's file, which replaces `target` in one step."""
    head, *rows = source.read_text().splitlines(keepends=True)
    dates = sorted({row[:10] for row in rows})[skip_days : skip_days + days]
    write_atomically(target, "".join([head, *(row for row in rows if row[:10] in dates)]))
    return target


def files_in(folder, *patterns):
    return {path: path.read_bytes() for pattern in patterns for path in folder.glob(pattern)}


class Process(subprocess.Popen):
    def __init__(self, arguments, errors, python=sys.executable, **options):
        self.errors_path = errors
        with errors.open("wb") as stream:
            command = [python, "-m", "flea_cli", *map(str, arguments)]
            super().__init__(command, stdout=subprocess.DEVNULL, stderr=stream, **options)

    @property
    def said(self):
        return self.errors_path.read_text()

    def hear(self, text):
        until(lambda: text in self.said or self.poll() is not None, lambda: f"{text!r} in:\n{self.said}")
        assert text in self.said, self.said

    def finish(self, code=0):
        assert self.wait(PATIENCE_S) == code, self.said
        assert "Traceback" not in self.said, self.said
        return self.said

    def crash(self):
        self.kill()
        self.wait()


class Rig:
    """One federation, and everything that a test starts for it."""

    def __init__(self, folder, settings, **options):
        self.folder, self.settings = folder, settings
        self.home, _ = create_home(folder / "master", settings, ["127.0.0.1"], free_port(), **options)
        self._processes, self._puppets = [], []

    def start(self, *arguments, **options):
        self._processes.append(Process(arguments, self.folder / f"{len(self._processes)}.err", **options))
        return self._processes[-1]

    def master(self, *options):
        master = self.start(
            "master", self.home.path, *options, *["--no-page"] * ("--page-port" not in options)
        )
        master.hear("listening on")
        return master

    def token(self, name, **options):
        return token_to_text(invite(self.home, name, **options))

    def worker(self, name, data, *arguments, **options):
        return self.start("worker", data, "--home", self.folder / name, *arguments, **options)

    def puppet(self, name, **options):
        self._puppets.append(Puppet(invite(self.home, name, **options), self.settings))
        return self._puppets[-1]

    def submit(self, name, settings=None, **options):
        submit(self.home, [Submission(settings or self.settings, name, **options)])

    def wait(self, name):
        """The run's folder, once it is done."""
        run = until(
            lambda: next(
                (r for r in self.status().runs if r.name == name and r.state not in ("queued", "running")),
                None,
            ),
            self.said,
        )
        assert run.state == "done", self.said()
        return run_folder(self.home.path, name)

    def said(self):
        return "\n".join(process.said for process in self._processes)

    def status(self):
        return read_status(self.home, time.time())

    def matrix(self):
        """{model: {patient: text}}, or nothing before it is written."""
        path = self.home.path / "matrix.csv"
        head, *rows = [line.split(",") for line in path.read_text().splitlines()] if path.exists() else [[]]
        return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}

    def close(self):
        for puppet in self._puppets:
            puppet.channel.close()
        for process in self._processes:
            process.crash()


def join(token, key, protocol=PROTOCOL):
    with dial(token.address, token.credentials) as channel:
        request = pb.JoinRequest(protocol=protocol, signing_request=signing_request(key))
        reply = FederationStub(channel).Join(request, timeout=PATIENCE_S)
    return Credentials(token.credentials.authority, load_certificate(reply.pem), key)


class Puppet:
    def __init__(self, token, settings):
        self.name, self.token = token.holder.name, token
        self.hello = pb.Hello(protocol=PROTOCOL, version="test", settings_digest=settings.learning_digest())
        self.credentials = join(token, new_key())
        self.attend()

    def attend(self):
        self.channel = dial(self.token.address, self.credentials)
        self.stub = FederationStub(self.channel)
        self.stream = self.stub.Attend(self.hello, timeout=PATIENCE_S)
        self.stream.initial_metadata()

    def next(self):
        return next(self.stream)

    def send(self, **answer):
        self.stub.Submit(pb.Answer(**{"sender": self.name, **answer}), timeout=PATIENCE_S)

    def obey(self, wrong=0):
        """Answer the next assignment as an honest worker would, and return it."""
        assignment = self.next()
        if assignment.HasField("evolve"):
            self.send(report=report(assignment.evolve.round))
        elif assignment.HasField("evaluate"):
            names = [*assignment.evaluate.models, *[PERSISTENCE] * assignment.evaluate.persistence]
            self.send(column=pb.Column(cells=dict.fromkeys(names, scores_to_wire(scores(wrong)))))
        else:
            self.send(outcome_kept=pb.Receipt())
        return assignment
