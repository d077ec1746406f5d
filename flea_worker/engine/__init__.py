"""The compiled engine: derivations to flat code, and flat code over blocks of rows."""
