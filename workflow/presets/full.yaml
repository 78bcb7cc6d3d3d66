# The reference run and the shipped models. docs/results.md has its figures and its running time.
name: full
methods:
  - accurate
  - uncorrected
  - aem
  - forward
  - forward_recursive
  - forward_adjoint
  - forward_adjoint_recursive
  - forward_adjoint_aem
  - conditioned_recursive
  - fitted_linear
training:
  horizons: [10, 30, 100, 150]
  initial_steps: 400
  steps: 300
  learning_rate: 4.0e-3
  trajectories: 48
  accurate_trajectories: 128
  iterates: 8
  lambda_range: [5.0e-4, 4.0e-3]
solver:
  steps: 400
  lambdas: [1.0e-5, 3.0e-5, 1.0e-4, 2.0e-4, 3.0e-4, 5.0e-4, 1.0e-3, 2.0e-3, 3.0e-3, 5.0e-3, 1.0e-2, 3.0e-2]
aem: {noise_factors: [0.125, 0.25, 0.5, 1, 2, 4]}
transfer:
  - {trained_on: vessels, dataset: balls, method: forward_adjoint_recursive}
  - {trained_on: balls, dataset: vessels, method: forward_adjoint_recursive}
  - {trained_on: vessels, dataset: balls, method: conditioned_recursive}
  - {trained_on: balls, dataset: vessels, method: conditioned_recursive}
evaluation: {followed_images: 64}
overrides:
  - {method: aem, solver: {steps: 1000}}
  - {method: accurate, solver: {steps: 1000}}
  - {method: fitted_linear, solver: {steps: 1000}}
  - method: forward_adjoint_recursive
    dataset: balls
    network: {channels: [48, 64, 96]}
    training:
      horizons: [30, 100, 250, 250, 300, 300, 300, 300, 300, 300]
      initial_steps: 800
      steps: 1300
      decay: 0.87
      trajectories: 64
      accurate_trajectories: 448
      lambda_range: [4.0e-4, 3.0e-3]
  - method: conditioned_recursive
    network: {channels: [32]}
    training:
      horizons: [5, 20, 60, 150, 250, 300, 400, 400, 400, 400, 400, 400]
      initial_steps: 500
      steps: 700
      decay: 0.8
      trajectories: 96
      accurate_trajectories: 0
      max_drift: null
      iterates: 24
      lambda_range: [1.0e-4, 2.0e-3]
