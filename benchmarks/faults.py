"""Kill -9 masters and workers at random moments, and compare each run's results with an undisturbed run's.

    python benchmarks/faults.py [--kills 50] [--per-run 10] [--seed 0]

The runs are small, on simulated patients. Exits 1 if any run differs or does not finish.
"""

import argparse
import json
import random
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from flea.network.tokens import token_to_text
from flea.settings.configuration import resolve
from flea_lab.simulate import write_cohort
from flea_master.home import Home
from flea_master.members.roster import invite
from flea_master.new_home import create_home

WORKERS, ROUNDS = 3, 5
SETTINGS = {"generations": 6 * ROUNDS, "migration_interval": 6, "population": 30}
STEPS = WORKERS * (ROUNDS + 3)  # each worker enrols, attends, reports each round and scores
TIMEOUT_S = 300


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def progress(home: Home) -> tuple[int, str]:
    """How many of STEPS the master has stored, and its phase."""
    query = """SELECT (SELECT count(key) + count(first_round) FROM nodes) + (SELECT count(*) FROM reports)
        + (SELECT count(DISTINCT patient) FROM cells),
        (SELECT coalesce(max(number), 0) FROM stages)"""
    with closing(sqlite3.connect(home.store_path, timeout=30)) as store:
        steps, stage = store.execute(query).fetchone()
    late = {ROUNDS + 1: "matrix", ROUNDS + 2: "publishing"}
    return steps, late.get(stage, "rounds" if stage else "joining")


def run(folder: Path, data: list[Path], kills: int, chance: random.Random, tally: Counter[str]) -> object:
    """One federation. Returns all of its results but the times."""
    home, _ = create_home(folder / "master", resolve(**SETTINGS), ["127.0.0.1"], free_port(), simulated=True)
    commands = {"master": ["master", home.path, "--workers", WORKERS, "--exit-when-done", "--no-page"]}
    for path in data:
        token = token_to_text(invite(home, path.stem))
        commands[path.stem] = ["worker", path, "--home", folder / path.stem, "--join", token]

    def start(name: str) -> subprocess.Popen[bytes]:
        with (folder / f"{name}.err").open("ab") as errors:
            return subprocess.Popen(
                [sys.executable, "-m", "flea_cli", *map(str, commands[name])], stderr=errors
            )

    processes = {name: start(name) for name in commands}
    end_s = time.monotonic() + TIMEOUT_S
    try:
        for step in sorted(chance.sample(range(1, STEPS + 1), kills)):
            while progress(home)[0] < step and time.monotonic() < end_s:
                time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.03))
            name = "master" if chance.random() < 0.5 else chance.choice(data).stem
            phase = progress(home)[1]
            processes[name].kill()
            if processes[name].wait() < 0:  # it had not finished
                tally.update(["kills", "masters" if name == "master" else "workers", phase])
                processes[name] = start(name)
        for name, process in processes.items():
            if process.wait(max(1, end_s - time.monotonic())):
                sys.exit(f"{name} failed:\n{(folder / f'{name}.err').read_text()}")
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    results = json.loads((home.path / "results.json").read_text())
    for summary in results["rounds"]:
        del summary["seconds"]
    return results, (home.path / "matrix.csv").read_text()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--per-run", type=int, default=10, choices=range(1, STEPS + 1), metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, tally = random.Random(options.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = write_cohort(folder / "data", WORKERS, days=7)
        expected = run(folder / "undisturbed", data, 0, chance, tally)
        while (left := options.kills - tally["kills"]) > 0:
            tally["runs"] += 1
            found = run(folder / f"run-{tally['runs']}", data, min(left, options.per_run), chance, tally)
            tally["identical"] += found == expected
            verdict = "identical" if found == expected else "DIFFERENT"
            print(f"run {tally['runs']}: {verdict}; {tally['kills']} kills so far", file=sys.stderr)
    print(json.dumps(dict(sorted(tally.items())), indent=2))
    return int(tally["identical"] != tally["runs"])


if __name__ == "__main__":
    sys.exit(main())
