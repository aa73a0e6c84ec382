"""The algebra that carries derivatives: block rows of blocks, their tables, and power series."""
