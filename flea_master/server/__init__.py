"""The gRPC service, its limits, the metrics and the live page."""
