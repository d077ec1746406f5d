"""Starting and stopping a master."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

import flea
from flea.errors import InputError
from flea.network.addresses import join_address
from flea.network.channels import master_credentials, master_options
from flea.settings import Settings
from flea.storage.files import write_atomically
from flea.storage.homes import occupy, sweep_drafts
from flea.storage.logs import counted
from flea.v1.federation_pb2_grpc import add_FederationServicer_to_server
from flea_master.home import Home
from flea_master.members.authority import read_credentials
from flea_master.results import log_lines
from flea_master.runs.connections import Connections, log
from flea_master.runs.rounds import Plan, federate
from flea_master.runs.state import Ledger
from flea_master.server.health_probe import LISTENING_FILE
from flea_master.server.service import Service
from flea_master.store import open_store

ROSTER_CHECK_S = 0.5
STOP_GRACE_S = 1.0


@dataclass(frozen=True)
class Listening:
    host: str
    port: int  # 0 takes any free one
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = None
    page_host: str | None = None  # None serves no live page
    page_port: int | None = None
    on_ready: Callable[[int], None] = lambda port: None


def run_master(
    home: Home, settings: Settings, plan: Plan, listening: Listening, console: logging.Handler
) -> bool:
    """Serve until the plan is done (True) or a signal stops it (False)."""
    with (
        occupy(home.path, "master"),
        log.writing(home.path / "master.log", console),
        open_store(home.store_path) as store,
    ):
        sweep_drafts(home.path, "results.json", "matrix.csv", "report.html")
        sweep_drafts(home.path, "models/global.json", "models/personal/*.json")
        ledger = Ledger(store, settings)
        ledger.forget_connections()
        ledger.keep_fact("workers", b"%d" % (plan.workers or 0))
        return asyncio.run(_serve(home, ledger, plan, listening))


async def _serve(home: Home, ledger: Ledger, plan: Plan, listening: Listening) -> bool:
    connections = Connections(home, ledger)
    server = grpc.aio.server(options=master_options())
    add_FederationServicer_to_server(Service(connections), server)
    vitals = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(vitals, server)
    await vitals.set("flea.v1.Federation", health_pb2.HealthCheckResponse.SERVING)
    port = _bind(server, home, listening)
    with ExitStack() as beside:
        _serve_watchers(beside, connections, listening)
        await server.start()
        nearest = "127.0.0.1" if listening.host in ("::", "0.0.0.0") else listening.host
        write_atomically(home.path / LISTENING_FILE, join_address(nearest, port))
        _log_start(connections, join_address(listening.host, port))
        run = asyncio.create_task(federate(connections, plan))
        watch = asyncio.create_task(_watch_roster(connections))
        try:
            _cancel_on_signals(run)
            listening.on_ready(port)
            await asyncio.wait([run, watch], return_when=asyncio.FIRST_COMPLETED)
            if run.cancelled():
                log.info("stopped", "stopped by a signal; start the master again to carry on")
                return False
            (run if run.done() else watch).result()
            log.info("finished", "finished")
            return True
        finally:
            connections.closing = True
            watch.cancel()
            run.cancel()
            connections.wake_all()
            await server.stop(STOP_GRACE_S)
            # gRPC prints a traceback for each call that is still winding up when the loop closes.
            if rest := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(rest, timeout=STOP_GRACE_S)


def _serve_watchers(beside: ExitStack, connections: Connections, listening: Listening) -> None:
    if listening.metrics_port is not None:
        from flea_master.server.metrics import serving_metrics

        beside.enter_context(serving_metrics(connections, listening.metrics_host, listening.metrics_port))
    if listening.page_host is not None:
        from flea_master.server.live_server import serving_page

        site = (
            connections.status_from_thread,
            connections.ledger.settings,
            connections.home.path / "report.html",
        )
        beside.enter_context(serving_page(*site, listening.page_host, listening.page_port, log))


def _bind(server: grpc.aio.Server, home: Home, listening: Listening) -> int:
    address = join_address(listening.host, listening.port)
    try:
        return server.add_secure_port(address, master_credentials(read_credentials(home.path)))
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}: the port is taken, or the address is not this machine's. "
            "Stop what uses the port, or give another with --listen."
        ) from None


def _cancel_on_signals(run: asyncio.Task[None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            with suppress(NotImplementedError, RuntimeError):  # on Windows, or outside the main thread
                asyncio.get_running_loop().add_signal_handler(number, run.cancel)


async def _watch_roster(connections: Connections) -> None:
    """Requests look at the roster themselves. This closes a revoked worker's stream when all is quiet."""
    while True:
        await asyncio.sleep(ROSTER_CHECK_S)
        connections.refresh()


def _log_start(connections: Connections, address: str) -> None:
    ledger, settings = connections.ledger, connections.ledger.settings
    log.info(
        "listening",
        f"FLEA {flea.__version__} master listening on {address}: task {settings.task}, "
        f"preset {settings.preset}, seed {settings.seed}, population {settings.population}, "
        f"{counted(settings.generations, 'generation')} in "
        f"{counted(settings.rounds, 'round')}, {'with' if settings.exchange else 'without'} exchange",
        address=address,
    )
    if settings.what_if:
        log.warning("caveat", log_lines.WHAT_IF)
    if ledger.stage:
        where = f"in round {ledger.stage}" if ledger.phase == "round" else f"in the phase '{ledger.phase}'"
        log.info("resumed", f"resuming {where}", phase=ledger.phase)
