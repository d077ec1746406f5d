"""Text as people and devices save it: encodings, numbers, times and zones."""
