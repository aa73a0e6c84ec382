"""The exponential and its relatives: halve A, take a polynomial, and double back."""
