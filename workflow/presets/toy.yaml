# The paper's downsampling pair, through the same rules. Ã skips every other pixel, so a forward-only
# correction cannot reach those, and a forward-adjoint one can.
name: toy
datasets: [balls]
methods: [accurate, uncorrected, aem, forward, forward_recursive, forward_adjoint, forward_adjoint_recursive]
geometry: {depth: 32, lateral: 32}
operators: {pair: downsampling}
data:
  sets:
    balls: {train: 512, validation: 32}
network: {channels: [32], patch: 2, band_limit: false}
# Unaided: F cannot see the skipped pixels, so it has to learn where its own runs leave them.
training:
  horizons: [10, 30, 60, 100, 100, 100, 100, 100]
  initial_steps: 200
  steps: 250
  trajectories: 64
  accurate_trajectories: 0
  max_drift: null
  iterates: 24
  lambda_range: [1.0e-2, 5.0e-2]
solver: {steps: 400, lambdas: [3.0e-5, 1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2, 3.0e-2, 0.1, 0.3, 1]}
aem: {noise_factors: [0.5, 2, 8, 32, 128, 512]}
