"""A learned prior for the scanner of one scan."""
