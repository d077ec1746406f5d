"""A run's state, its assignments and its rounds."""
