"""The options of both ends of a connection, side by side so that they agree."""

import grpc

from flea.network.addresses import join_address, split_address
from flea.network.certificates import MASTER_NAME, Credentials, certificate_pem, key_pem
from flea.network.proxies import DIRECT, Route

MAX_ANSWER_BYTES = 2**20
MAX_ASSIGNMENT_BYTES = 8 * 2**20
KEEPALIVE_MS = 30_000
KEEPALIVE_TIMEOUT_MS = 30_000
TOO_FAST = "Too many requests. Wait, then try again."

Options = list[tuple[str, int | str]]


def _keepalive() -> Options:
    return [
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", KEEPALIVE_TIMEOUT_MS),
        ("grpc.http2.ping_timeout_ms", KEEPALIVE_TIMEOUT_MS),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),  # no limit: a round can be hours of silence
    ]


def master_options() -> Options:
    return [
        *_keepalive(),
        # By default a server hangs up on a silent client that pings more than once in five minutes.
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 3),
        ("grpc.max_receive_message_length", MAX_ANSWER_BYTES),
        ("grpc.max_concurrent_streams", 8),
        # By default calls are cancelled once 1,000 are waiting, or after 30 s. 2,000 nodes answer together.
        ("grpc.server.max_pending_requests", 8192),
        ("grpc.server.max_pending_requests_hard_limit", 16_384),
        ("grpc.server_max_unrequested_time_in_server", 600),
        ("grpc.so_reuseport", 0),  # or a second master would silently share the port
    ]


def _proxy_options(route: Route) -> Options:
    if route.proxy is None:
        return [("grpc.enable_http_proxy", 0)]
    options: Options = [("grpc.http_proxy", f"http://{route.proxy}")]
    if route.authorization:
        options.append(("grpc.http_connect_headers", f"Proxy-Authorization:{route.authorization}"))
    return options


def worker_options(route: Route = DIRECT) -> Options:
    return [
        *_keepalive(),
        ("grpc.max_receive_message_length", MAX_ASSIGNMENT_BYTES),
        ("grpc.ssl_target_name_override", MASTER_NAME),
        ("grpc.use_local_subchannel_pool", 1),  # a new channel must not inherit the last one's backoff
        *_proxy_options(route),
    ]


def master_credentials(credentials: Credentials) -> grpc.ServerCredentials:
    pair = (key_pem(credentials.key), certificate_pem(credentials.certificate))
    return grpc.ssl_server_credentials([pair], certificate_pem(credentials.authority), True)


def worker_credentials(credentials: Credentials) -> grpc.ChannelCredentials:
    return grpc.ssl_channel_credentials(
        certificate_pem(credentials.authority),
        key_pem(credentials.key),
        certificate_pem(credentials.certificate),
    )


def dial(address: str, credentials: Credentials, route: Route = DIRECT) -> grpc.Channel:
    host, port = split_address(address)
    # The scheme is spelt out, or a host called "unix" or "dns" would be taken for one.
    target = f"dns:///{join_address(host, port)}"
    return grpc.secure_channel(target, worker_credentials(credentials), worker_options(route))
