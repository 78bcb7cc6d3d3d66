"""One fit that finds any operator's unknowns from its measurements."""
