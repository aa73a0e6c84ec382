"""Linear algebra on plain arrays: products, inverses, factorisations and Krylov solves."""
