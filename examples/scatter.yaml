# From the top of the repository: opcorr run --configfile examples/scatter.yaml
name: scatter
datasets: [bodies]
methods: [uncorrected, aem, surrogate]
operators:
  pair: custom
  accurate: examples/scatter.py:monte_carlo
  approximate: examples/scatter.py:straight_rays
  options: {angles: 60, bins: 136, photons: 30000}
  image_shape: [128, 128]
  data_shape: [60, 136]
data:
  noise: 0.002
  sets:
    bodies: {kind: ellipses, train: 252, validation: 4, test: 8}
solver: {steps: 200, lambdas: [3.0e-6, 1.0e-5, 3.0e-5, 1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3]}
aem: {noise_factors: [0.5, 1, 2, 4]}
compute: {shards: 2}
evaluation: {timed_images: 1}
