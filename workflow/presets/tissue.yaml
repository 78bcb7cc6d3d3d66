# Vessels under skin, fat and muscle: the accurate operator is the time stepper, and the cheap one
# assumes a uniform 1540 m/s. Every method is fitted to this one medium.
name: tissue
datasets: [vessels]
methods:
  - accurate
  - accurate_matrix
  - uncorrected
  - aem
  - conditioned_recursive
  - conditioned_then_accurate
  - fitted_linear
  - fitted_local
  - fitted_aem
  - fitted_recursive
  - fitted_then_accurate
geometry: {medium: tissue, sound_speed: 1540}
network: {channels: [32]}
training:
  horizons: [5, 20, 60, 150, 250]
  initial_steps: 400
  steps: 500
  learning_rate: 4.0e-3
  decay: 0.8
  trajectories: 64
  accurate_trajectories: 0
  max_drift: null
  iterates: 24
  lambda_range: [2.0e-4, 2.0e-3]
fitted: {columns: 64, windows: 10}
evaluation: {timed_images: 8}
aem: {noise_factors: [0.5, 1, 2]}
