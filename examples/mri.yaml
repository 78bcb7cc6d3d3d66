# From the top of the repository:
#   python examples/mri.py && opcorr run --configfile examples/mri.yaml
name: mri
datasets: [heads]
methods: [accurate, uncorrected, aem, surrogate]
operators:
  pair: custom
  accurate: examples/mri.py:ExactSum
  approximate: examples/mri.py:nufft
  image_shape: [128, 128]
data:
  noise: 0.002
  sets:
    heads: {kind: arrays, path: results/mri_images.npy, train: 252, validation: 4, test: 8}
solver: {constraint: none, steps: 40, lambdas: [1.0e-3, 3.0e-3, 1.0e-2, 3.0e-2, 1.0e-1]}
aem: {noise_factors: [1, 4, 16]}
# Each followed step costs three accurate calls.
evaluation: {timed_images: 1, followed_images: 8, curve_points: 2}
