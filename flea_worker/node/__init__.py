"""The worker as a node of a federation: its identity, its connection, its snapshot and its part in a run."""
