"""Algorithms on rows for general matrices. None of them knows of autodiff."""
