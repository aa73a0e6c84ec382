"""The fast way for roots, the logarithm, powers and the sign: Newton iterations."""
