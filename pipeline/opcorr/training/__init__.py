"""Training rounds and the iterates they learn from."""
