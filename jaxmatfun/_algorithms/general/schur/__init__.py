"""The safe way for roots, the logarithm, powers and the sign: the same function of a Schur factor."""
