"""Every function, argument and output inside every wrapper, in every mix of modes.

`python -m tests.across.table` runs it.
"""
