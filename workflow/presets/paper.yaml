# The protocol of Lunz et al., for a GPU. It has not been run in full; see docs/results.md.
name: paper
methods:
  - accurate
  - uncorrected
  - aem
  - forward
  - forward_recursive
  - forward_adjoint
  - forward_adjoint_recursive
data:
  sets:
    balls: {train: 4096, test: 64}
    vessels: {train: 2760, turn: true, test: 64}
network: {architecture: paper, band_limit: false}
training:
  # The squares from 1 to 3600.
  horizons:
    [1, 4, 9, 16, 25, 36, 49, 64, 81, 100, 121, 144, 169, 196, 225, 256, 289, 324, 361, 400,
     441, 484, 529, 576, 625, 676, 729, 784, 841, 900, 961, 1024, 1089, 1156, 1225, 1296, 1369,
     1444, 1521, 1600, 1681, 1764, 1849, 1936, 2025, 2116, 2209, 2304, 2401, 2500, 2601, 2704,
     2809, 2916, 3025, 3136, 3249, 3364, 3481, 3600]
  # The paper gives no step counts: these are 50 passes over the balls, then 5 a round.
  initial_steps: 6400
  steps: 640
  batch_size: 32
  optimiser: adam
  learning_rate: 2.0e-4
  decay: 1
  anneal: false
  relative_loss: false
  trajectories: 64
  accurate_trajectories: 0
  max_drift: null
  iterates: 32
  lambda_range: [1.0e-3, 1.0e-3]
  precision: float32
solver:
  kind: gradient_descent
  step_size: 0.4  # the paper's 0.2, on a data term without the factor 1/2
  steps: 4000
  lambdas: [1.0e-5, 2.3e-5, 5.3e-5, 1.2e-4, 2.8e-4, 6.5e-4, 1.5e-3, 3.4e-3]
aem: {rank: 4096, noise_factors: [1]}
evaluation: {followed_images: 64}
overrides:
  - dataset: vessels
    training:
      # The squares from 1 to 324.
      horizons:
        [1, 4, 9, 16, 25, 36, 49, 64, 81, 100, 121, 144, 169, 196, 225, 256, 289, 324]
      lambda_range: [7.0e-4, 7.0e-4]
    solver: {steps: 250}
  - {dataset: vessels, method: aem, solver: {steps: 20000}}
transfer:
  - {trained_on: vessels, dataset: balls}
  - {trained_on: balls, dataset: vessels}
