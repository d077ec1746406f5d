"""Asks a running master's gRPC health service, as a container's health check does. Cheap to import."""

from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from flea.network.channels import dial
from flea.storage.files import read_small_text
from flea_master.members.authority import read_credentials

LISTENING_FILE = ".listening"  # where this machine reaches the running master


def is_serving(home: Path) -> bool:
    if not (home / LISTENING_FILE).exists():
        return False
    with dial(read_small_text(home / LISTENING_FILE, "address", 1024), read_credentials(home)) as channel:
        try:
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=5)
        except grpc.RpcError:
            return False
    return bool(reply.status == health_pb2.HealthCheckResponse.SERVING)
