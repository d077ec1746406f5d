"""Rows of delimited text, workbooks and JSON, and what their columns hold."""
