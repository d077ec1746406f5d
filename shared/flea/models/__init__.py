"""Models: their travelling form, their files, and merging them."""
