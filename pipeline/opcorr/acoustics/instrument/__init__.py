"""Cleaning a scan's channels, and learning the instrument and the medium from it."""
