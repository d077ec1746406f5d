"""Addresses, certificates, tokens, channels and the wire."""
