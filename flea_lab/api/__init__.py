"""FLEA in a script or a notebook. `flea_lab` exports its names."""
