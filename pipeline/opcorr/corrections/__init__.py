"""The corrections, each a method; and trained models."""
