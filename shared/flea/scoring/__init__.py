"""Glucose classes, aggregate scores and error grids."""
