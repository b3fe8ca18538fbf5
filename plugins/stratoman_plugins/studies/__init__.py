"""The built-in studies, one to a file."""
