"""Finds the patients in files and folders, and reads their records.

Importing this package is cheap: NumPy and each format's module load when they are first needed.
"""

from flea_worker.readers.options import ReadOptions
from flea_worker.readers.patients import find_patients, read_record
from flea_worker.readers.sources import Source

__all__ = ["ReadOptions", "Source", "find_patients", "read_record"]
