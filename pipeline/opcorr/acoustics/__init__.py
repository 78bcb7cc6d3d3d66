"""All of photoacoustics: media, detectors, grids, wave operators, and what a scan means."""
