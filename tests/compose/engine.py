"""Drives Docker Compose or podman-compose with the commands that docs/deployment.md gives."""

import csv
import io
import json
import os
import secrets
import socket
import subprocess
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

ENGINE = os.environ.get("CONTAINER_ENGINE", "docker")
COMPOSE = ["docker", "compose"] if ENGINE == "docker" else ["podman-compose"]
SMALL_VARIABLES = {"FLEA_GENERATIONS": "12", "FLEA_MIGRATION_INTERVAL": "4", "FLEA_POPULATION": "24"}
OWNER = ("--user", "1234:1234") if os.getuid() == 0 else ()  # for `flea compose`, of the files kept private


def call(*command, check=True, binary=False, **options):
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=not binary, timeout=1800, **options
    )
    assert not (check and done.returncode), (
        f"{command} exited {done.returncode}\n{done.stdout}\n{done.stderr}"
    )
    return done


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@dataclass(frozen=True)
class Project:
    file: Path
    name: str
    variables: dict

    def __call__(self, *arguments, variables=None, **options):
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith("FLEA_") or k == "FLEA_BASE_IMAGE"
        }
        environment = inherited | self.variables | (variables or {})
        return call(*COMPOSE, "-f", self.file, "-p", self.name, *arguments, env=environment, **options)

    def containers(self, service=None):
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return call(ENGINE, "ps", "-aq", *filters).stdout.split()

    def container(self, service):
        (only,) = self.containers(service)
        return only

    def inside(self, service, *command, **options):
        return call(ENGINE, "exec", self.container(service), *command, **options)

    def read(self, service, path):
        return self.inside(service, "cat", path, check=False).stdout

    def files_in(self, service, folder):
        return sorted(self.inside(service, "find", folder, "-type", "f").stdout.splitlines())

    def flea(self, *arguments, **options):
        """A command in the master's container, as the guide gives it."""
        return self("exec", "-T", "master", "flea", *arguments, **options).stdout.strip()

    def log(self):
        return self.read("master", "/state/master.log")

    def status(self):
        return json.loads(self.inside("master", "flea", "status", "/state", "--json").stdout)

    def matrix(self, folder="/state"):
        rows = csv.DictReader(io.StringIO(self.read("master", f"{folder}/matrix.csv")))
        return {row.pop("model"): row for row in rows}

    def has_full_matrix(self, names, folder="/state"):
        matrix = self.matrix(folder)
        return all(matrix.get(model, {}).get(patient) for model in names for patient in names)

    def wait(self, what, holds, timeout_s=240, pause_s=1):
        end_s = time.monotonic() + timeout_s
        while not holds():
            if time.monotonic() > end_s:
                raise AssertionError(
                    f"Gave up waiting for {what}.\n" + "\n".join(map(logs, self.containers()))
                )
            time.sleep(pause_s)

    def remove(self):
        if nodes := self.containers("node"):
            call(ENGINE, "rm", "--force", *nodes, check=False)
        self("down", "--volumes", "--remove-orphans", "--timeout", "2", check=False)
        volumes = call(ENGINE, "volume", "ls", "-q").stdout.split()
        if ours := [volume for volume in volumes if volume.startswith(f"{self.name}_")]:
            call(ENGINE, "volume", "rm", *ours, check=False)


def project(file, image, **variables):
    port, page_port = map(str, free_ports(2))
    variables |= {"FLEA_IMAGE": image, "FLEA_PORT": port, "FLEA_PAGE_PORT": page_port}
    return Project(file, f"flea{secrets.token_hex(4)}", variables)


def keep_private(file):
    file.chmod(0o600)
    if os.getuid() == 0:
        os.chown(file, 1234, 1234)


def inspect(container):
    return json.loads(call(ENGINE, "container", "inspect", container).stdout)[0]


def logs(container):
    done = call(ENGINE, "logs", container, check=False)
    return done.stdout + done.stderr


def is_healthy(container):
    if ENGINE == "podman":  # which leaves the timing of checks to systemd
        return call(ENGINE, "healthcheck", "run", container, check=False).returncode == 0
    return inspect(container)["State"]["Health"]["Status"] == "healthy"
