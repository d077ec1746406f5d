"""A site: a thread for each patient's connection, and a pool of processes for their work."""
