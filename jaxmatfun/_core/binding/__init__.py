"""The primitives and their rules, which make an algorithm on block rows a JAX function."""
