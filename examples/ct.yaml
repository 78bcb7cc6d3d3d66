# From the top of the repository: snakemake --cores all --configfile examples/ct.yaml
name: ct
datasets: [vessels]
methods: [accurate, uncorrected, conditioned_recursive, surrogate]
geometry: {depth: 40, lateral: 40}
operators:
  pair: custom
  accurate: examples/ct.py:wide_beam
  approximate: examples/ct.py:line_integrals
  options: {angles: 30, bins: 57}
  data_shape: [30, 57]
data:
  noise: 0.002
  sets:
    vessels: {train: 1024, validation: 32}
network: {channels: [32]}
training:
  horizons: [10, 30, 100, 150]
  initial_steps: 300
  steps: 300
  learning_rate: 4.0e-3
  trajectories: 48
  accurate_trajectories: 128
  iterates: 8
  lambda_range: [1.0e-5, 1.0e-4]
solver: {steps: 200, lambdas: [3.0e-7, 1.0e-6, 3.0e-6, 1.0e-5, 3.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]}
