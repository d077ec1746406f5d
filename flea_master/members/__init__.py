"""Who belongs to the federation. It outlives every run."""
