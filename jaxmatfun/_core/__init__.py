"""The row algebra, the primitive, dense kernels and input checks."""
