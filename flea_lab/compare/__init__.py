"""Methods side by side, on the same splits and scored rows: what `flea compare` runs."""
