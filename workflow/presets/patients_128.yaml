# `patients` on four times the pixels, with the shipped correction as it is.
name: patients_128
datasets: [vessels]
methods:
  - accurate
  - uncorrected
  - travel_time
  - travel_time_aem
  - medium_recursive
  - medium_recursive_plus_accurate
geometry: {depth: 128, lateral: 128, samples: 128, sound_speed: 1540}
operators: {matrix_limit_mb: 1024}
data:
  finer: 2
  sets:
    vessels: {train: 48, turn: false, validation: 4, test: 8, media: {train: 24, validation: 1, test: 4}}
training: {start_from: tissue, initial_steps: 0, horizons: []}
solver: {steps: 400, lambdas: [1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2]}
overrides:
  - {method: uncorrected, solver: {lambdas: [1.0e-2, 3.0e-2, 1.0e-1, 3.0e-1, 1.0, 3.0]}}
aem: {rank: 47, noise_factors: [0.5, 2, 8, 32, 128]}
evaluation: {followed_images: 2, curve_points: 3}
