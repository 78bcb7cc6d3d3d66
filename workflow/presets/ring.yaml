# Vessels in layered tissue, inside a ring of 48 detectors. The accurate operator is the time
# stepper, and the cheap one follows travel times, so it misses the reflections.
name: ring
datasets: [vessels]
methods:
  [accurate, uncorrected, aem, forward_adjoint_recursive, conditioned_recursive, surrogate, surrogate_aem]
geometry:
  depth: 32
  lateral: 32
  samples: 52
  medium: tissue
  sound_speed: 1540
  arc: [0.0025, 0, 360]
  sensors: 48
data:
  sets:
    vessels: {train: 512, validation: 16, test: 32}
network: {channels: [32], patch: 2, band_limit: false}
training: {horizons: [10, 40], trajectories: 48, accurate_trajectories: 16}
solver: {steps: 100}
aem: {rank: 512}
evaluation: {timed_images: 2}
