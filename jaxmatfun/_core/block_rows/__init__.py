"""The algebra that carries derivatives: rows of blocks, their tables, and power series."""
