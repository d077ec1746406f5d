"""Rank statistics for a table of patients by methods."""

from flea_lab.stats.analysis import Analysis, analyse
from flea_lab.stats.diagram import diagram_svg
from flea_lab.stats.text import render_text

__all__ = ["Analysis", "analyse", "diagram_svg", "render_text"]
