"""Stubs generated from proto/flea/v1 by proto/generate.py."""
