"""A model in words, in LaTeX and in plain Python."""
