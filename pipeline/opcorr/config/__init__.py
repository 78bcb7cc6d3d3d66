"""Typed settings. Nothing here imports torch, so the Snakefile starts quickly."""
