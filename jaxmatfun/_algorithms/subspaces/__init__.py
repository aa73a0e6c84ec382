"""Parts of a spectrum, followed on thin blocks from one factorisation."""
