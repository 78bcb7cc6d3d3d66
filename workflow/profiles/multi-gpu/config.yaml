# One machine with GPUs. Heavy jobs share its visible cards by their memory.
# A --config on the command line replaces the one below, so repeat device=cuda in it.
cores: all
config:
  - device=cuda
rerun-incomplete: true
