"""The queue of runs; a run's state, its assignments and its rounds."""
