"""The source that `flea explain --format python` copies into an exported module.

It restates each task with the standard library alone, and tests hold it to `flea predict`.
It may import constants from the rest of FLEA: the export writes out their values.
"""
