"""What the workflow needs of photoacoustics: its settings, operators, media and measurements."""
