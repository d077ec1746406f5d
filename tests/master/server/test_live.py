import http.client
import socket
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from flea.errors import InputError
from flea.storage.logs import Log
from flea_master.report import write_report
from flea_master.runs.status import NodeStatus, RunStatus, Status
from flea_master.server import live_page, live_server
from tests.browser import PHONE, table_rows
from tests.master.report.federations import small

HOSTILE = "<img src=x onerror=alert(1)>"
GATHERING = Status(
    running=True,
    address="master.example:7470",
    phase="gathering",
    round=0,
    rounds=3,
    phase_started_s=None,
    waiting_for=(HOSTILE,),
    workers_wanted=3,
    score_name="weighted F1",
    nodes=(NodeStatus(HOSTILE, "learner", "invited", 0, None, None),),
    history=(),
    chosen=None,
    simulated=True,
    what_if=False,
    run="first",
    runs=(RunStatus("first", "running"),),
    settings=small().settings,
)


@pytest.fixture
def master(tmp_path):
    """A page whose status the test sets."""
    master = SimpleNamespace(status=GATHERING, asked=0, report=tmp_path / "report.html")

    def take_status():
        master.asked += 1
        if master.status is None:
            raise TimeoutError
        return master.status

    def serve(port):
        return live_server.serving_page(take_status, tmp_path, "127.0.0.1", port, Log("test"))

    with ExitStack() as stack:
        master.serve, master.stop, master.url = serve, stack.close, stack.enter_context(serve(0))
        master.address = ("127.0.0.1", urlsplit(master.url).port)
        yield master


def ask(master, path="/", method="GET", **headers):
    with closing(http.client.HTTPConnection(*master.address, timeout=20)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def is_dropped(connection):
    try:
        return connection.recv(100) == b""
    except ConnectionError:
        return True


def test_the_page_follows_a_federation_to_its_report(master, visit):
    results, page = small(), visit(master.url, PHONE)
    assert page.inner_text("#now h2") == "Waiting for 3 workers to join"
    assert HOSTILE in page.inner_text("#now") and page.locator("img").count() == 0

    nodes = tuple(
        NodeStatus(name, "learner", "away" if name == "sim-2" else "connected", 1, part.score, part.size)
        for name, part in results.rounds[0].contributions.items()
    )
    running = {"round": 2, "phase_started_s": time.time() - 4000, "history": results.rounds[:1]}
    master.status = replace(GATHERING, phase="round", nodes=nodes, waiting_for=("sim-2",), **running)
    page.get_by_text("Round 2 of 3").wait_for()
    assert "Waiting for: sim-2" in page.inner_text("#now") and "1 h 6 min" in page.inner_text("#figures")
    shown = table_rows(page, "latest model")["sim-2"]
    assert (shown["State"], shown["Weighted F1"]) == ("away, awaited", f"{nodes[1].score:.3f}")
    assert page.locator("#scores .chart").count() == 2

    write_report(results, master.report)
    master.status = replace(
        master.status,
        phase="done",
        chosen=results.chosen,
        runs=(RunStatus("first", "done", task="forecast"),),
    )
    page.get_by_role("heading", name="Federation report").wait_for()
    assert "Read the report" in ask(master, "/status")[1]


def test_the_page_says_when_the_master_is_gone(master, visit):
    page = visit(master.url)
    assert page.locator("#silent").is_hidden()
    master.stop()
    page.evaluate("refresh()")  # without waiting for its timer
    page.locator("#silent").wait_for()
    assert page.inner_text("#now h2") == "Waiting for 3 workers to join"
    page.close()
    assert all("ERR_CONNECTION" in fault for fault in visit.faults)
    visit.faults.clear()


def test_it_only_reads_and_serves_nothing_but_its_pages(master):
    master.report.write_text("not published yet")
    master.report.with_name("settings.json").write_text("{}")
    assert {ask(master, method=method)[0] for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {405}
    assert {ask(master, path)[0] for path in ("/settings.json", "/../report.html", "/report.html")} == {404}
    assert "Live federation" in ask(master, "/?x=1")[1]


def test_it_answers_only_to_the_masters_own_names(master):
    for host in ("localhost", "LOCALHOST:7471", "127.0.0.1:9", "[::1]:7471", "[::1]", "master.example:7471"):
        assert ask(master, Host=host)[0] == 200, host
    for host in ("other.example", "localhost.other.example:7471", "127.0.0.1.other.example", "", "a b"):
        status, body = ask(master, Host=host)
        assert status == 421 and "federation" not in body, host


def test_many_readers_cost_the_master_one_snapshot(master, monkeypatch):
    monkeypatch.setattr(live_page, "FRESH_S", 600)
    assert {ask(master)[0] for _ in range(10)} == {200} and master.asked == 1


def test_a_busy_master_gives_no_traceback(master, capfd):
    master.status = None
    assert ask(master)[0] == 503 and capfd.readouterr().err == ""


def test_an_oversized_or_unfinished_request_is_dropped(master, monkeypatch):
    with socket.create_connection(master.address, 20) as connection:
        connection.sendall(
            b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * live_server.MAX_REQUEST_BYTES + b"\r\n\r\n"
        )
        assert is_dropped(connection)
    monkeypatch.setattr(live_server, "REQUEST_DEADLINE_S", 0.1)
    with socket.create_connection(master.address, 20) as connection:
        connection.sendall(b"GET / HT")
        assert is_dropped(connection)
    monkeypatch.undo()
    assert ask(master)[0] == 200


def test_connections_past_the_limit_are_dropped_until_there_is_room(master, monkeypatch):
    monkeypatch.setattr(live_server, "REQUEST_DEADLINE_S", 60)
    with ExitStack() as stack:
        *held, extra = (
            stack.enter_context(socket.create_connection(master.address, 20))
            for _ in range(live_server.MAX_CONNECTIONS + 1)
        )
        assert is_dropped(extra)
        held[0].shutdown(socket.SHUT_WR)
        assert is_dropped(held[0])
        assert ask(master)[0] == 200


def test_a_busy_port_stops_a_master_only_if_it_was_asked_for(master, monkeypatch):
    monkeypatch.setattr(live_server, "DEFAULT_PAGE_PORT", master.address[1])
    with master.serve(None) as url:
        assert url.startswith("http://127.0.0.1:") and url != master.url
    with pytest.raises(InputError, match="--page-port"), master.serve(master.address[1]):
        pass
