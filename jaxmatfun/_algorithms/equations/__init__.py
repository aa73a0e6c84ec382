"""Sylvester and Lyapunov equations, and Gramians."""
