# Every scan has a medium of its own, and the data come from a grid twice as fine. The correction is
# trained once, and scored on media that it has never seen. Here a correction pays.
name: patients
datasets: [vessels]
methods:
  - accurate
  - accurate_matrix
  - uncorrected
  - travel_time
  - travel_time_aem
  - medium_recursive
  - travel_time_plus_accurate
  - medium_recursive_plus_accurate
geometry: {sound_speed: 1540}
data:
  finer: 2
  sets:
    vessels: {train: 512, turn: false, validation: 16, test: 32, media: {train: 256, validation: 8, test: 16}}
training:
  horizons: [30, 120]
  initial_steps: 150
  steps: 150
  batch_size: 4
  optimiser: adam
  learning_rate: 1.0e-2
  decay: 0.6
  trajectories: 96
  accurate_trajectories: 0
  max_drift: null
  iterates: 4
  lambda_range: [2.0e-4, 2.0e-3]
solver: {steps: 500, lambdas: [3.0e-5, 1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2, 3.0e-2]}
aem: {rank: 511, noise_factors: [2, 4, 8, 16, 32]}
overrides:
  - {method: uncorrected, solver: {lambdas: [3.0e-3, 1.0e-2, 3.0e-2, 1.0e-1, 3.0e-1]}}
evaluation: {followed_images: 4, curve_points: 8}
