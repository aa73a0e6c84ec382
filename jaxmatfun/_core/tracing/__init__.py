"""Users' functions as jaxprs: when two are the same, and what becomes of their reverse-mode rules."""
