"""The master: enrolment, rounds, the durable store, the matrix and the federation's report."""

import flea  # noqa: F401 - sets gRPC's variables before it loads
