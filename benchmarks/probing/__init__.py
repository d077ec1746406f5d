"""A master that tries to work a record out of its own worker's answers."""
