"""Derivatives by name, for any differentiable function of a matrix."""
