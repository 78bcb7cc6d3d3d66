"""The wave operators, and their kernels."""
