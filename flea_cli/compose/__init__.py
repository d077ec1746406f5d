"""Compose files: the one that `flea compose` writes, and the demonstration's docker-compose.yml."""
