"""Derivatives inside wrappers, in mixes of modes, beside differences in mpmath. `test_table.py` runs them."""
