"""The owner's say in what leaves a node. None of it is ever taken from the master."""
