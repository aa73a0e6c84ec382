"""Algorithms on block rows, by family. `verdict` judges them all, and chooses between a fast and a safe way."""
