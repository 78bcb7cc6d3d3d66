"""What the Snakefile's rules share: slices of the config, fingerprints, checks and resources."""
