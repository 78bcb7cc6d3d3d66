"""One reader a file format. Each lists what a file holds, as entries."""
