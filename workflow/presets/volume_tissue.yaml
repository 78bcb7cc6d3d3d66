# Vessel trees under wavy layers of skin, fat and muscle, in 3D. An accurate call takes over a
# second, so there are few volumes, and only methods that need few such calls.
name: volume_tissue
datasets: [vessels]
methods:
  - accurate
  - uncorrected
  - travel_time
  - travel_time_surrogate
  - travel_time_surrogate_plus_accurate
geometry: {depth: 32, elevation: 32, lateral: 32, samples: 40, medium: tissue, sound_speed: 1540}
data:
  sets:
    vessels: {train: 96, turn: false, validation: 2, test: 4}
training: {horizons: [60]}
solver: {steps: 200, lambdas: [1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2]}
overrides:
  - {method: accurate, solver: {lambdas: [3.0e-4]}}  # a search would take an hour
evaluation: {timed_images: 1, followed_images: 1, curve_points: 2}
compute: {threads: 2}  # the accurate solver is most of the work
