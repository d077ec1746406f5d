"""The worker as a node of a federation: its identity, its link to the master, and its checkpoint."""
