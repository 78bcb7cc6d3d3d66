# The paper's study in 3D: vessel trees in a uniform medium, under a plane of 32 x 32 detectors.
name: volume
datasets: [vessels]
methods:
  - accurate
  - uncorrected
  - aem
  - forward_recursive
  - forward_adjoint_recursive
  - conditioned_recursive
  - surrogate
geometry: {depth: 32, elevation: 32, lateral: 32, samples: 40}
data:
  sets:
    vessels: {train: 512, turn: false, validation: 8, test: 32}
network: {channels: [32]}
training:
  horizons: [30, 100]
  initial_steps: 200
  steps: 250
  batch_size: 4
  trajectories: 16
  accurate_trajectories: 48
  iterates: 8
  lambda_range: [2.0e-4, 2.0e-3]
aem: {rank: 511}
evaluation: {timed_images: 4, followed_images: 8, curve_points: 12}
