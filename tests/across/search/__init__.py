"""A search for wrong numbers and needless NaNs, on random matrices with everyday structure and blemishes."""
