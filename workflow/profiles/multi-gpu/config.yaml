# One machine with several GPUs. Each heavy job locks a device of its own.
# Set the count here or with --resources gpu=N. A --config on the command line replaces the one
# below, so repeat device=cuda in it.
cores: all
resources:
  gpu: 2
config:
  - device=cuda
rerun-incomplete: true
