"""Taylor-mode differentiation of JAX code, in several variables, at a cost polynomial in the order."""
