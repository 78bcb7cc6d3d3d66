# The paper's downsampling pair, through the same rules.
name: toy
datasets: [balls]
methods: [accurate, uncorrected, aem, forward, forward_recursive, forward_adjoint, forward_adjoint_recursive]
geometry: {depth: 32, lateral: 32}
operators: {pair: downsampling}
data:
  sets:
    balls: {train: 512, validation: 32}
network: {channels: [32], patch: 2}
training: {horizons: [5, 20, 50], initial_steps: 200, steps: 150, trajectories: 64, lambda_range: [1.0e-4, 3.0e-3]}
solver: {steps: 100}
