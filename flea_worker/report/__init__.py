"""A patient's own report. It shows their readings, so it is written on their worker and stays there."""

from flea_worker.report.page import write_patient_report

__all__ = ["write_patient_report"]
