"""Hold many lightweight TLS clients on one real master through five rounds and the final matrix.

    python benchmarks/load.py [--clients 500]

Each client has a key, a certificate and a connection of its own. It evolves nothing: it answers with models
and scores that one real learner made beforehand, on a simulated patient. Prints the master's CPU seconds in
each phase and its peak memory. Exits 1 if the matrix is incomplete or a limit is passed.
"""

import argparse
import asyncio
import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import grpc
import psutil
from faults import free_port

from flea.models.model import realise
from flea.network.certificates import Credentials, load_certificate, new_key, signing_request
from flea.network.channels import worker_credentials, worker_options
from flea.network.tokens import Token
from flea.network.wire import PERSISTENCE, PROTOCOL, candidate_from_wire, report_to_wire, scores_to_wire
from flea.settings import Settings
from flea.settings.configuration import resolve
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationStub
from flea_lab.simulate import simulate_patient
from flea_master.members.roster import invite
from flea_master.new_home import create_home
from flea_worker.learner import Learner

ROUND_LIMIT_S, MEMORY_LIMIT_MB = 5.0, 500.0


class Script:
    """The answers that all clients give."""

    def __init__(self, settings: Settings) -> None:
        self._learner = Learner(simulate_patient(1).record, settings)
        reports = [self._learner.evolve(number + 1, {}) for number in range(settings.rounds)]
        self._reports = [report_to_wire(report) for report in reports]
        self._scores = scores_to_wire(self._learner.score(realise(reports[-1].best, settings)))
        self._pools: dict[int, pb.Report] = {}
        self.most_immigrants = 0

    def answer(self, assignment: pb.Assignment, index: int) -> pb.Answer:
        if assignment.HasField("evolve"):
            answer = pb.Answer(report=self._reports[index % len(self._reports)])
            answer.report.round = assignment.evolve.round
            answer.report.adopted.extend(assignment.evolve.immigrants)
            self.most_immigrants = max(self.most_immigrants, len(assignment.evolve.immigrants))
            if (number := assignment.evolve.round) not in self._pools:
                shortlist = [candidate_from_wire(c) for c in assignment.evolve.shortlist]
                self._pools[number] = pb.Report(pool=self._learner.pool(shortlist) if shortlist else ())
            answer.report.MergeFrom(self._pools[number])
            return answer
        if assignment.HasField("evaluate"):
            names = [*assignment.evaluate.models, *[PERSISTENCE] * assignment.evaluate.persistence]
            return pb.Answer(column=pb.Column(cells=dict.fromkeys(names, self._scores)))
        return pb.Answer(outcome_kept=pb.Receipt())


async def client(index: int, token: Token, settings: Settings, script: Script) -> None:
    def channel(credentials: Credentials) -> grpc.aio.Channel:
        return grpc.aio.secure_channel(token.address, worker_credentials(credentials), worker_options())

    key = new_key()
    async with channel(token.credentials) as joining:
        request = pb.JoinRequest(protocol=PROTOCOL, signing_request=signing_request(key))
        reply = await FederationStub(joining).Join(request, wait_for_ready=True, timeout=120)
    async with channel(Credentials(token.credentials.authority, load_certificate(reply.pem), key)) as own:
        stub = FederationStub(own)
        hello = pb.Hello(
            protocol=PROTOCOL, version="load", settings_digest=settings.learning_digest(), many_runs=True
        )
        await stub.Greet(hello, wait_for_ready=True, timeout=120)
        async for assignment in stub.Attend(hello):
            answer = script.answer(assignment, index)
            answer.sender = token.holder.name
            await stub.Submit(answer)
            if assignment.HasField("outcome"):
                return


def follow(master: subprocess.Popen[str]) -> dict[str, float]:
    """The master's CPU seconds between the lines of its log that end each phase."""
    ends = {"listening": "start-up", "started": "joining", "scored": "matrix"}
    ends |= {"global": "result files", "published": "report"}
    process, spent_s, before_s = psutil.Process(master.pid), {}, 0.0
    assert master.stderr
    for line in map(json.loads, master.stderr):
        if phase := f"round {line['round']}" if line["event"] == "round" else ends.get(line["event"]):
            now_s = sum(process.cpu_times()[:2])
            spent_s[phase], before_s = round(now_s - before_s, 2), now_s
        if line["level"] != "info" and line["event"] != "caveat":
            print(line["message"], file=sys.stderr)
        if line["event"] == "published":
            # Not the peak of getrusage, which would include the copy of this process that became the master.
            status = Path(f"/proc/{master.pid}/status").read_text()
            spent_s["peak"] = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return spent_s


async def measure(folder: Path, clients: int) -> dict[str, object]:
    settings = resolve(generations=500, migration_interval=100, population=40)
    script = Script(settings)
    home, _ = create_home(folder, settings, ["127.0.0.1"], free_port(), simulated=True)
    tokens = [invite(home, f"p{index:04}") for index in range(clients)]
    command = [
        sys.executable,
        "-m",
        "flea_cli",
        "master",
        str(folder),
        "--workers",
        str(clients),
        "--log-json",
    ]
    with subprocess.Popen(
        [*command, "--exit-when-done", "--no-page"], stderr=subprocess.PIPE, text=True
    ) as master:
        try:
            work = [client(index, token, settings, script) for index, token in enumerate(tokens)]
            spent_s, *_ = await asyncio.wait_for(
                asyncio.gather(asyncio.to_thread(follow, master), *work), 900
            )
        finally:
            master.kill()
    with (folder / "matrix.csv").open() as stream:
        filled = sum(bool(cell) for row in list(csv.reader(stream))[1:] for cell in row[1:])
    peak_mb = spent_s.pop("peak")
    slowest_s = max(seconds for phase, seconds in spent_s.items() if phase.startswith("round"))
    return {
        "clients": clients,
        "master_cpu_s": spent_s,
        "master_peak_mb": round(peak_mb),
        "most_immigrants": script.most_immigrants,
        "cells": filled,
        "results_json_mb": round((folder / "results.json").stat().st_size / 1e6),
        "passed": filled == clients * (clients + 2)
        and slowest_s < ROUND_LIMIT_S
        and peak_mb < MEMORY_LIMIT_MB,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--clients", type=int, default=500)
    clients = parser.parse_args().clients
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 4 * clients + 1024), most_files))
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    with tempfile.TemporaryDirectory() as folder:
        figures = asyncio.run(measure(Path(folder), clients))
    print(json.dumps(figures, indent=2))
    return int(not figures["passed"])


if __name__ == "__main__":
    sys.exit(main())
