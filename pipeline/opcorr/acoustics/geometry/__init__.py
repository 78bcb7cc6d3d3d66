"""Where things are: the grid, the detectors, the medium and the samples."""
