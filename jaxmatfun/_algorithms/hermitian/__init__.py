"""Algorithms on block rows in the eigenbasis of a Hermitian matrix."""
