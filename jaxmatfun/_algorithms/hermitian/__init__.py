"""Algorithms on rows in the eigenbasis of a Hermitian matrix."""
