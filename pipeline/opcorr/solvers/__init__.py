"""Regularisers and projected descent."""
