# From the top of the repository: opcorr run --configfile examples/microscope.yaml
name: microscope
datasets: [cells]
methods: [accurate, uncorrected, aem, surrogate]
operators:
  pair: custom
  accurate: examples/microscope.py:every_plane
  approximate: examples/microscope.py:one_blur
  image_shape: [8, 128, 128]
data:
  sets:
    cells: {kind: ellipses, train: 254, validation: 2, test: 4}
solver: {steps: 80, lambdas: [1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2]}
aem: {rank: 64, noise_factors: [1, 4, 16]}
evaluation: {timed_images: 1, followed_images: 4, curve_points: 2}
