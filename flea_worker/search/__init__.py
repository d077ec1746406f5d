"""Searches. Each is a genome, a selection and a way to replace a generation, on the one loop."""
