"""Atomic files, homes and logs."""
