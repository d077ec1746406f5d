"""From what a reader found to one checked record."""
