# Nearly every rule, on a tiny problem.
# It checks an installation; its errors mean nothing.
name: smoke
datasets: [balls]
methods:
  - accurate
  - uncorrected
  - aem
  - forward
  - forward_recursive
  - forward_adjoint
  - forward_adjoint_recursive
  - fitted_linear
  - surrogate
geometry: {depth: 24, lateral: 24, samples: 24}
data:
  sets:
    balls: {train: 96, validation: 4, test: 4}
    vessels: {train: 32, validation: 4, test: 4}
network: {channels: [20, 20], recovery_steps: [2]}
training: {horizons: [4], initial_steps: 20, steps: 10, trajectories: 32, accurate_trajectories: 4, iterates: 2, prior_effort: 0.002}
solver: {steps: 12, lambdas: [1.0e-3, 1.0e-2]}
aem: {rank: 32, noise_factors: [4]}
compute: {shards: 2}
