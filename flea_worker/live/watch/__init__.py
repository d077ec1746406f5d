"""`flea watch`: forecasts from a growing record, at a cost that its length does not change."""
