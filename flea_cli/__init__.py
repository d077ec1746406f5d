"""The `flea` command."""
