"""`opcorr run`, which drives Snakemake. The other commands are calls of `api`."""
