"""What makes an algorithm a JAX function. Nothing here knows any particular matrix function."""
