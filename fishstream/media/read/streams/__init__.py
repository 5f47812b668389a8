"""Sources that are read once: network streams and standard input."""
