"""Seeded image sets."""
