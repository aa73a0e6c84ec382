"""The algebra that carries derivatives: block rows, their tables, and power series."""
