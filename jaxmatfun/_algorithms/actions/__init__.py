"""f(A) B from products with A alone."""
