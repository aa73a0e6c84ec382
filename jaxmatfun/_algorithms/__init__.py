"""The algorithms, by family."""
