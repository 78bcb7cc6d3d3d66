"""Reading a photoacoustic measurement, and what its file states about it."""
