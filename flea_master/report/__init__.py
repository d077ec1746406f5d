"""The federation's report, made from models and aggregates alone, and the live page that leads up to it."""

from flea_master.report.page import write_report

__all__ = ["write_report"]
