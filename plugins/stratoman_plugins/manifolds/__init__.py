"""The built-in manifolds, one to a file."""
