"""Exports of devices and apps, one module a format."""
