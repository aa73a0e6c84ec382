"""A scalar function: its Taylor terms, their rounding errors, and how far they can be trusted."""
