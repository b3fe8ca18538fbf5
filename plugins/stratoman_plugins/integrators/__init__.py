"""The built-in integrators, one to a file."""
