# `patients` on sixteen times the pixels, where the matrix would take 16 GB. An accurate gradient
# takes seconds, so there are few images, and the rows that call A keep the lambda from 64 x 64.
name: patients_256
datasets: [vessels]
methods:
  - accurate
  - uncorrected
  - travel_time
  - travel_time_aem
  - medium_recursive
  - medium_recursive_plus_accurate
geometry: {depth: 256, lateral: 256, samples: 256, sound_speed: 1540}
data:
  finer: 2
  sets:
    vessels: {train: 8, turn: false, validation: 2, test: 2, media: {train: 4, validation: 1, test: 1}}
training: {start_from: tissue, initial_steps: 0, horizons: []}
solver: {steps: 200, lambdas: [1.0e-3]}
overrides:
  - {method: uncorrected, solver: {lambdas: [1.0e-2, 3.0e-2, 1.0e-1, 3.0e-1, 1.0, 3.0]}}
aem: {rank: 7, noise_factors: [8]}
evaluation: {followed_images: 2, curve_points: 2}
