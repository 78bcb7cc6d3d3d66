"""Metrics, tuning, figures and the report."""
