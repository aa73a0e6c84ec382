"""`python -m jaxmatfun`, which checks the installed package on a device against closed forms."""
