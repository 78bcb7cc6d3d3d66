"""What each workflow job reads, depends on and needs, worked out without torch."""
