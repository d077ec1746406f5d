"""Research data sets as published, one module each."""
