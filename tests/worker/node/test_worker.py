"""Real workers: refused by a real master, and refusing a false one."""

import datetime
import logging
import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest

from flea.errors import FleaError, InputError, TooLittleData
from flea.network import channels
from flea.network.certificates import certificate_pem, requested_key
from flea.network.tokens import token_from_text
from flea.network.wire import MAX_MODELS, PROTOCOL, candidate_to_wire
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationServicer, add_FederationServicer_to_server
from flea_master.members.authority import read_authority, read_credentials
from flea_master.members.roster import revoke
from flea_worker.node.identity import load_identity
from flea_worker.node.run import WorkerOptions, run_worker
from flea_worker.readers import read_record
from tests.federation.rig import candidate, plain_settings, until


def test_a_refused_worker_exits_with_the_reason(make_rig, patients, flea):
    rig, other = make_rig(plain_settings()), make_rig(plain_settings())
    token, expired = rig.token("a"), rig.token("b", life_s=0.001)
    worker = rig.worker("a", patients[0], env={**os.environ, "FLEA_JOIN": token})
    worker.hear("cannot reach the master")  # it may start first
    assert flea("status", rig.folder / "a", "--check").returncode == 1
    rig.master()
    worker.hear("connected to")
    assert flea("status", rig.folder / "a", "--check").returncode == 0
    keys = [path for path in (rig.folder / "a").iterdir() if b"PRIVATE KEY" in path.read_bytes()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in keys] == [0o600]

    refusals = {
        "The token is spent": rig.worker("thief", patients[0], "--join", token),
        "The token has expired": rig.worker("b", patients[0], "--join", expired),
        "Wrong authority": rig.worker(
            "c", patients[0], "--join", other.token("c"), "--master", rig.home.address
        ),
    }
    for reason, process in refusals.items():
        assert reason in process.finish(1)
    revoke(rig.home, "a")
    assert "certificate was revoked" in worker.finish(1)
    assert not (rig.folder / "a/snapshot.npz").exists()

    for wrong, reason in ((other.token("a"), "another federation"), (rig.token("d"), "belongs to a")):
        with pytest.raises(InputError, match=reason):
            work(patients[0], rig.folder / "a", wrong)
    with pytest.raises(InputError, match="has not joined"):
        work(patients[0], rig.folder / "nobody", None)


def work(data, home, token):
    options = WorkerOptions(home, token and token_from_text(token), exit_when_done=True)
    run_worker(lambda: read_record(data), options, logging.NullHandler())


def test_a_worker_renews_its_certificate_and_carries_on(make_rig, patients):
    rig = make_rig(plain_settings(), certificate_days=9 / 86_400)
    rig.master()
    worker = rig.worker("a", patients[0], "--join", rig.token("a"))
    first = until(lambda: load_identity(rig.folder / "a")).credentials.certificate
    until(lambda: "connected to" in worker.said.partition("was renewed")[2], lambda: worker.said)
    assert (
        load_identity(rig.folder / "a").credentials.certificate.not_valid_after_utc
        > first.not_valid_after_utc
    )
    worker.terminate()
    worker.finish()


def test_the_master_hears_only_that_a_record_is_too_short(make_rig, patients, tmp_path):
    short = tmp_path / "secret-name.csv"
    short.write_text("\n".join(patients[0].read_text().splitlines()[:40]))
    rig = make_rig(plain_settings())
    master = rig.master("--workers", 2)
    with pytest.raises(TooLittleData):
        work(short, tmp_path / "a", rig.token("a"))
    master.hear("a cannot go on: its record holds too little data")
    assert "secret" not in master.said
    assert rig.status().phase == "gathering"  # no round waits for it


class FalseMaster(FederationServicer):
    def __init__(self, rig, assignments=(), lost_joins=0, silence_s=0.0, **welcome):
        self.rig, self.assignments, self.lost_joins, self.silence_s = rig, assignments, lost_joins, silence_s
        self.welcome = {"protocol": PROTOCOL, "settings_json": rig.settings.model_dump_json(), **welcome}
        self.keys, self.answers, self.streams = [], [], 0

    def Join(self, request, context):
        self.keys.append(requested_key(request.signing_request))
        if len(self.keys) <= self.lost_joins:
            context.abort(grpc.StatusCode.UNAVAILABLE, "lost")
        life = datetime.timedelta(days=1)
        issued = read_authority(self.rig.home.path).issue("a", "worker", self.keys[-1], life)
        return pb.Certificate(pem=certificate_pem(issued))

    def Greet(self, request, context):
        return pb.Welcome(**self.welcome)

    def Attend(self, request, context):
        self.streams += 1
        context.send_initial_metadata(())
        time.sleep(self.silence_s)
        yield from self.assignments

    def Submit(self, request, context):
        self.answers.append(request)
        return pb.Receipt()

    @contextmanager
    def serving(self):
        server = grpc.server(ThreadPoolExecutor(3), options=channels.master_options())
        add_FederationServicer_to_server(self, server)
        credentials = channels.master_credentials(read_credentials(self.rig.home.path))
        server.add_secure_port(self.rig.home.address, credentials)
        server.start()
        try:
            yield self
        finally:
            server.stop(None).wait()


FINE, DEEP = candidate_to_wire(candidate(0)), candidate_to_wire(candidate(*[3] * 400, *[0] * 401))
END = pb.Assignment(outcome=pb.Outcome(origin="b", global_model=FINE, closing=True))


@pytest.mark.parametrize(
    "assignment",
    [
        pb.Assignment(evolve=pb.Evolve(round=99)),
        pb.Assignment(evolve=pb.Evolve(round=1, immigrants={"b": DEEP})),
        pb.Assignment(evolve=pb.Evolve(round=1, immigrants=dict.fromkeys("bcdef", FINE))),
        pb.Assignment(evaluate=pb.Evaluate(models={"../../x": FINE})),
        pb.Assignment(evaluate=pb.Evaluate(models={f"p{index}": FINE for index in range(MAX_MODELS + 1)})),
        pb.Assignment(evolve=pb.Evolve(round=1, shortlist=[FINE])),
        pb.Assignment(outcome=pb.Outcome(origin="b")),
        pb.Assignment(),
    ],
)
def test_a_worker_refuses_a_bad_assignment(make_rig, patients, assignment):
    rig = make_rig(plain_settings())
    with (
        FalseMaster(rig, [assignment, END]).serving() as master,
        pytest.raises(FleaError, match="invalid assign"),
    ):
        work(patients[0], rig.folder / "a", rig.token("a"))
    assert master.answers == [pb.Answer(sender="a", trouble=pb.TROUBLE_BAD_ASSIGNMENT)]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"settings_json": '{"grammar": "/etc/hostname"}'}, "settings cannot be used"),
        ({"settings_json": '{"grammar": "<e> ::= G(t)", "population": 1000000000}'}, "population"),
        ({"assignments": [pb.Assignment(renewal=pb.Certificate(pem=b"junk"))]}, "not this worker's"),
    ],
)
def test_a_worker_refuses_bad_settings_and_certificates(make_rig, patients, fault, message):
    rig = make_rig(plain_settings())
    with FalseMaster(rig, **fault).serving(), pytest.raises(FleaError, match=message):
        work(patients[0], rig.folder / "a", rig.token("a"))


def test_an_incompatible_master_ends_the_worker_and_a_lost_join_does_not(make_rig, patients):
    rig = make_rig(plain_settings())
    with FalseMaster(rig, lost_joins=1, protocol=2).serving() as master:
        assert "Incompatible version" in rig.worker("a", patients[0], "--join", rig.token("a")).finish(1)
    first, second = master.keys
    assert first == second


def test_silence_for_many_keepalive_periods_drops_nobody(make_rig, patients, monkeypatch):
    monkeypatch.setattr(channels, "KEEPALIVE_MS", 150)
    rig = make_rig(plain_settings())
    with FalseMaster(rig, [END], silence_s=5).serving() as master:
        work(patients[0], rig.folder / "a", rig.token("a"))
    assert master.streams == 1
    work(
        patients[0], rig.folder / "a", None
    )  # restarted after its master has gone, it knows that all is over
