"""A real master process, driven by puppets."""

import json
import math
import time
import urllib.request

import grpc
import pytest
from grpc import StatusCode

from flea.network.certificates import load_certificate, new_key
from flea.network.channels import dial
from flea.network.wire import scores_to_wire
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationStub
from flea_master.members.roster import invite, revoke
from tests.federation.rig import free_port, join, plain_settings, report, scores, until


def refused(call, code, text=""):
    with pytest.raises(grpc.RpcError) as refusal:
        call()
    assert refusal.value.code() == code
    assert text in refusal.value.details()


def changed(message, **fields):
    return type(message)(**{**{field.name: value for field, value in message.ListFields()}, **fields})


def play(puppets, steps):
    for _ in range(steps):
        for puppet in puppets:
            puppet.obey()


def test_bad_and_repeated_answers_do_no_harm(make_rig):
    rig = make_rig(plain_settings(max_depth=12))
    master = rig.master("--workers", 2, "--wait-for-newcomers", 1, "--exit-when-done")
    a, b, new = rig.puppet("a"), rig.puppet("b"), rig.puppet("new", newcomer=True)
    assert a.next().evolve.round == 1
    for bad in (
        *(report(1, score=score) for score in (math.nan, math.inf, -0.1, 1.1)),
        *(report(1, choices) for choices in ((), (9,), (0, 0), (3,) * 20 + (0,) * 21, (3,) * 5000)),
        *(changed(report(1), round=number) for number in (0, 2, 3)),
        *(changed(report(1), adopted=names) for names in (["a"], ["b", "b"], ["x\nround 9/9"])),
        changed(report(1), history=[0.5, 0.5]),
        changed(report(1), history=[math.nan]),
        changed(report(1), pool=[1.0, 2.0]),
    ):
        refused(lambda bad=bad: a.send(report=bad), StatusCode.INVALID_ARGUMENT)
    refused(a.send, StatusCode.INVALID_ARGUMENT)
    refused(lambda: a.send(column=pb.Column()), StatusCode.INVALID_ARGUMENT)
    refused(lambda: new.send(report=report(1)), StatusCode.INVALID_ARGUMENT, "newcomer")
    refused(lambda: a.send(report=report(1), sender="b"), StatusCode.PERMISSION_DENIED, "another node's name")
    refused(lambda: a.send(report=pb.Report(pool=[1.0] * 200_000)), StatusCode.RESOURCE_EXHAUSTED)
    assert rig.status().waiting_for == ("a", "b")

    for score in (0.25, 0.25, 0.99):  # the first answer stands
        a.send(report=report(1, (1,), score))
    b.obey()
    assert list(b.obey().evolve.immigrants["a"].equations[0].choices) == [1]
    a.obey()

    assert sorted(a.next().evaluate.models) == ["a", "b"]
    good = scores_to_wire(scores(2))
    for fields in ({"rmse": math.nan}, {"rows": 21}, {"confusion": [20]}, {"mae": 999}, {"failed": 21}):
        column = pb.Column(cells={"a": good, "b": changed(good, test=changed(good.test, **fields))})
        refused(lambda column=column: a.send(column=column), StatusCode.INVALID_ARGUMENT, "impossible")
    refused(lambda: a.send(column=pb.Column(cells={"../x": good})), StatusCode.INVALID_ARGUMENT)
    for cell in (scores_to_wire(scores(10)), good):
        a.send(column=pb.Column(cells=dict.fromkeys(["a", "b", "persistence"], cell)))
    play([b, new], 1)
    assert all(puppet.obey().outcome.closing for puppet in (a, b, new))

    said = master.finish()
    assert rig.matrix()["b"] == {"a": "0.666667", "b": "1.000000", "new": "1.000000"}
    assert "a 0.2500 (size 3, immigrants 0)" in said
    assert "round 9/9" not in said
    assert 1 <= said.count("refused a:") <= 7  # a flood of refusals does not flood the log


def test_who_may_call(make_rig):
    rig = make_rig(plain_settings())
    rig.master("--workers", 3)
    a = rig.puppet("a")
    again = join(a.token, a.credentials.key)  # as after a lost reply
    assert again.certificate.subject == a.credentials.certificate.subject
    refused(lambda: join(a.token, new_key()), StatusCode.PERMISSION_DENIED, "spent")
    old, token = invite(rig.home, "b"), invite(rig.home, "b")
    refused(lambda: join(old, new_key()), StatusCode.PERMISSION_DENIED, "replaced")
    refused(
        lambda: join(token, new_key(), protocol=2), StatusCode.FAILED_PRECONDITION, "Incompatible version"
    )
    refused(
        lambda: a.stub.Greet(changed(a.hello, protocol=2)), StatusCode.FAILED_PRECONDITION, "Incompatible"
    )
    stale = changed(a.hello, settings_digest="0")
    refused(lambda: next(a.stub.Attend(stale)), StatusCode.FAILED_PRECONDITION, "other settings")
    with dial(token.address, token.credentials) as channel:  # a token is good for joining and nothing else
        refused(lambda: FederationStub(channel).Greet(a.hello), StatusCode.PERMISSION_DENIED)

    stranger = invite(make_rig(plain_settings()).home, "b").credentials
    foreign = type(stranger)(token.credentials.authority, stranger.certificate, stranger.key)
    for channel in (dial(token.address, foreign), grpc.insecure_channel(token.address)):
        with channel:
            refused(lambda c=channel: FederationStub(c).Greet(a.hello, timeout=20), StatusCode.UNAVAILABLE)

    first = a.stream
    second = a.stub.Attend(a.hello)
    refused(lambda: next(first), StatusCode.ALREADY_EXISTS, "Another process")
    second.cancel()

    def flood():
        for _ in range(2000):
            a.stub.Greet(a.hello)

    refused(flood, StatusCode.RESOURCE_EXHAUSTED, "Too many requests")
    assert join(token, new_key())  # others are still served


def test_revocation_closes_open_streams_and_outlasts_a_restart(make_rig, flea):
    rig = make_rig(plain_settings(generations=3))
    master = rig.master("--workers", 3)
    a, b, c = (rig.puppet(name) for name in "abc")
    play([a, b, c], 1)
    play([a, b], 1)
    c.next()
    assert flea("revoke", rig.home.path, "c").returncode == 0
    refused(c.next, StatusCode.PERMISSION_DENIED, "revoked")
    assert a.obey().evolve.round == 3  # the round stopped waiting for it

    revoke(rig.home, "b")
    refused(lambda: b.send(report=report(3)), StatusCode.PERMISSION_DENIED, "revoked")
    master.crash()
    rig.master()
    c.attend()
    refused(c.next, StatusCode.PERMISSION_DENIED, "revoked")
    refused(lambda: join(c.token, c.credentials.key), StatusCode.PERMISSION_DENIED, "revoked")
    a.attend()
    a.obey()
    assert list(until(rig.matrix)) == ["a", "global", "persistence"]

    rig.puppet("c")  # a new token lets the name back in, but not the old key
    c.attend()
    refused(c.next, StatusCode.PERMISSION_DENIED, "revoked")


def test_a_late_round_needs_its_quorum_and_a_dead_worker_costs_one_deadline(make_rig):
    rig = make_rig(plain_settings(generations=3, round_deadline_s=1.5, quorum=0.6))
    master = rig.master("--workers", 3)
    a, b, c = (rig.puppet(name) for name in "abc")
    c.channel.close()
    a.obey()
    master.hear("waiting for b, c (away) in round 1: the deadline has passed, but the quorum is 2")
    b.obey()
    play([a, b], 3)
    assert until(rig.matrix)["a"] == {"a": "1.000000", "b": "1.000000", "c": ""}
    assert "c missed the deadline in round 1" in master.said
    assert "c is still away in round 2" in master.said

    c.attend()
    asked = [c.obey() for _ in range(4)]
    assert sorted(asked[0].evaluate.models) == ["a", "b"]
    assert [(one.evolve.round, sorted(one.evolve.immigrants)) for one in asked[1:]] == [
        (number, ["a", "b"]) for number in (1, 2, 3)
    ]
    b.channel.close()
    c.obey()
    while not a.obey().HasField("evaluate"):
        pass
    until(lambda: rig.matrix().get("c") == {"a": "1.000000", "b": "", "c": "1.000000"}, rig.matrix)
    b.attend()
    b.obey()
    until(lambda: rig.matrix()["c"]["b"] == "1.000000")

    revoke(rig.home, "a", discard=True)
    until(lambda: list(rig.matrix()) == ["b", "c", "global", "persistence"])
    assert list(rig.matrix()["b"]) == ["b", "c"]
    assert not (rig.home.path / "models/personal/a.json").exists()


def test_a_node_that_joins_mid_round_enters_the_next(make_rig):
    rig = make_rig(plain_settings(generations=3))
    rig.master("--workers", 1)
    a = rig.puppet("a")
    a.next()
    late = rig.puppet("late")
    assert rig.status().waiting_for == ("a",)
    a.send(report=report(1))
    first = late.next().evolve
    assert (first.round, list(first.immigrants)) == (2, ["a"])

    later = rig.puppet("later")
    revoke(rig.home, "a")
    revoke(rig.home, "late")
    first = later.next().evolve  # a round that has lost all its workers takes those who wait
    assert (first.round, list(first.immigrants)) == (2, [])


def test_certificates_are_renewed_and_old_ones_lapse(make_rig):
    rig = make_rig(plain_settings(), certificate_days=4 / 86_400)
    rig.master()
    a = rig.puppet("a")
    before = a.credentials.certificate.not_valid_after_utc
    pem = a.next().renewal.pem
    assert time.time() < before.timestamp()
    time.sleep(max(0, before.timestamp() - time.time()) + 0.1)
    refused(lambda: a.stub.Greet(a.hello), StatusCode.PERMISSION_DENIED, "expired")  # on an open connection
    assert load_certificate(pem).not_valid_after_utc > before


def test_watching(make_rig, flea):
    rig, port = make_rig(plain_settings()), free_port()
    assert flea("status", rig.home.path, "--check").returncode == 1
    master = rig.master(
        "--workers", 2, "--log-json", "--metrics-port", port, "--page-port", page := free_port()
    )
    a, b = rig.puppet("a"), rig.puppet("b")
    rig.token("c", newcomer=True)
    play([a, b], 1)
    a.obey()
    assert flea("status", rig.home.path, "--check").stdout == "serving\n"
    assert "round 2/2" in (text := flea("status", rig.home.path).stdout)
    assert "waiting for: b" in text
    status = json.loads(flea("status", rig.home.path, "--json").stdout)
    assert [(node["state"], node["round"]) for node in status["nodes"]] == [
        *(("connected", 2), ("connected", 1), ("invited", 0))
    ]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    metrics = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=20).read().decode().splitlines()
    assert {"flea_round 2.0", "flea_waiting_for 1.0", 'flea_nodes{state="connected"} 2.0'} <= set(metrics)
    assert direct.open(f"http://127.0.0.1:{page}/", timeout=20).status == 200
    assert "Another master is running" in rig.start("master", rig.home.path).finish(2)
    other = make_rig(plain_settings())
    assert "port is taken" in other.start("master", other.home.path, "--listen", rig.home.address).finish(2)

    master.terminate()
    (line,) = [line for line in map(json.loads, master.finish().splitlines()) if line["event"] == "round"]
    assert line["workers"]["a"] == {"score": 0.5, "size": 1, "immigrants": 0}
    assert line["message"].startswith("round 1/2")
    assert line["message"] in (rig.home.path / "master.log").read_text()
    assert (rig.status().running, rig.status().nodes[0].state) == (False, "away")

    path = rig.home.path / "settings.json"
    path.write_text(path.read_text().replace('"seed": 0', '"seed": 1'))
    assert "settings.json has changed" in rig.start("master", rig.home.path).finish(2)
