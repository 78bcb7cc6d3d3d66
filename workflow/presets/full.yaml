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
  - forward_adjoint_unaided
  - conditioned_recursive
  - fitted_linear
training:
  horizons: [10, 30, 100, 150]
  initial_steps: 500
  steps: 400
  trajectories: 48
  accurate_trajectories: 128
  lambda_range: [2.0e-3, 1.0e-2]
solver:
  steps: 400
  lambdas: [1.0e-6, 3.0e-6, 1.0e-5, 3.0e-5, 1.0e-4, 2.0e-4, 3.0e-4, 5.0e-4, 1.0e-3, 2.0e-3, 3.0e-3, 5.0e-3, 1.0e-2, 3.0e-2]
aem: {noise_factors: [0.03, 0.06, 0.125, 0.25, 0.5, 1, 2]}
transfer:
  - {trained_on: vessels, dataset: balls, method: forward_adjoint_recursive}
  - {trained_on: balls, dataset: vessels, method: forward_adjoint_recursive}
  - {trained_on: vessels, dataset: balls, method: conditioned_recursive}
  - {trained_on: balls, dataset: vessels, method: conditioned_recursive}
evaluation: {followed_images: 64}
overrides:
  - {method: aem, solver: {steps: 1000}}
  - method: aem
    dataset: balls
    solver: {steps: 2500, lambdas: [1.0e-6, 3.0e-6, 1.0e-5, 3.0e-5, 1.0e-4, 3.0e-4]}
  - {method: accurate, solver: {steps: 2000}}
  - {method: fitted_linear, solver: {steps: 2000}}
  - method: forward_recursive
    dataset: balls
    network: {channels: [48, 64, 96]}
    training:
      horizons: [30, 100, 200, 200, 200]
      steps: 800
      decay: 0.85
      accurate_trajectories: 256
      lambda_range: [5.0e-4, 4.0e-3]
  # Iterates of vessels are not sparse, so a long recovery and long horizons gain nothing.
  - method: forward_adjoint_recursive
    network: &vessels {channels: [32, 48], recovery_steps: [4, 2]}
    training: &short
      horizons: [40, 50, 50]
      initial_steps: 200
      steps: 300
      trajectories: 64
      max_drift: null
      lambda_range: [3.0e-3, 8.0e-3]
  - method: forward_adjoint_unaided
    network: *vessels
    training: *short
  - method: forward_adjoint_recursive
    dataset: balls
    network: &balls {channels: [48, 64], recovery_steps: [40, 8], linear_adjoint: false}
    training:
      # Long rounds hold few early iterates, so a short one comes last.
      horizons: [60, 200, 300, 400, 400, 400, 400, 400, 80]
      initial_steps: 500
      steps: 900
      decay: 0.85
      accurate_trajectories: 256
      max_drift: 1.15
      iterates: 24
      lambda_range: [2.0e-4, 2.0e-3]
    solver: {steps: 700}
  - method: forward_adjoint_unaided
    dataset: balls
    network: *balls
    training:
      horizons: [10, 30, 60, 100, 200, 250, 250, 250]
      initial_steps: 500
      steps: 400
      decay: 0.85
      iterates: 24
      lambda_range: [3.0e-3, 6.0e-3]
    # On validation, λ = 1e-3 has a twentieth less error, but its alignment falls below 0.2.
    solver: {steps: 600, lambdas: [2.0e-3]}
  - {method: conditioned_recursive, solver: {steps: 1000}}
  - method: conditioned_recursive
    dataset: balls
    training: &shipped
      horizons: [5, 20, 60, 150, 250, 300, 400, 400, 400, 400, 400, 400]
      steps: 700
      learning_rate: 4.0e-3
      decay: 0.8
      trajectories: 96
      accurate_trajectories: 0
      max_drift: null
      iterates: 24
      lambda_range: [1.0e-4, 2.0e-3]
    solver: {steps: 1400}
  - {method: conditioned_recursive, dataset: vessels, training: *shipped}
