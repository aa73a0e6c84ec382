"""Algorithms on block rows of rectangular matrices, in the bases of one singular value decomposition."""
