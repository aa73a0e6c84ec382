"""Algebraic Riccati equations, in continuous and in discrete time."""
