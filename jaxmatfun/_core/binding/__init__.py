"""The primitives and their rules, which make an algorithm on rows a JAX function."""
