# opcorr settings. Delete a key to get its default. Lengths are in m, times in s.
# After an edit, the next run repeats only the jobs that the edit affects.

# The run's folder is results/<name>/.
name: default
# Fixes phantoms, noise and training.
seed: 0
# Repeat the run with these seeds too, and summarise them together.
extra_seeds: []
# auto, cpu or cuda. With cuda the heavy rules ask for gpu=1.
device: auto
# The entries of data.sets to run.
datasets: [balls, vessels]
# Measured files to reconstruct: each a path or pattern, or {path, and any flags}.
scans: []
# Scanners to learn once, each from one file. A scan's `instrument` names one.
instruments: {}
# Priors to learn once: {path, images, and any flags}. A scan's `prior` names one.
priors: {}
# The methods to compare; see docs/methods.md.
methods: [accurate, uncorrected, aem, forward, forward_recursive, forward_adjoint, forward_adjoint_recursive, conditioned_recursive, surrogate]
# Models to run on another data set: {trained_on, dataset, method} each.
transfer: []
# Exceptions, later ones winning: {dataset, method, network, training, solver} each.
overrides: []

# The grid and the medium.
geometry:
  # Image rows. A line of detectors lies on row 0.
  depth: 64
  # A third axis, between depth and lateral. A plane of detectors replaces the line.
  elevation: null
  # Image columns. A line has one sensor on each.
  lateral: 64
  # Time samples, the first at t = 0.
  samples: 64
  # Pixel size, and a line's pitch, in m.
  dx: 0.0001
  # Sampling interval in s; null is dx / sound speed.
  dt: null
  # In m/s, or a file with a map. The cheap operator assumes the value or its mean.
  sound_speed: 1500.0
  # In kg/m^3, or a file with a map.
  density: 1000.0
  # given: the two values above. tissue, flat_tissue: skin, fat and muscle layers.
  medium: given
  # In place of the line: detectors around the origin, as [radius, first, last degree].
  arc: null
  # Detectors on the arc; with a file of positions, their number for estimating resources.
  sensors: 64
  # In place of the line: a file of positions [detector, 2 or 3], or a scan with them.
  detectors: null
  # With arc or detectors: the image's centre, as [lateral, (elevation,) depth].
  centre: [0.0, 0.0]

# The accurate operator and its approximation.
operators:
  # photoacoustic, downsampling (from the paper) or custom.
  pair: photoacoustic
  # auto, block or stepper; for a custom pair, module:factory or a matrix file.
  accurate: auto
  # travel_time, or null for the paper's under a line; for a custom pair, as above.
  approximate: null
  # Degrees past which the cheap operator is blind.
  max_angle: 60.0
  # Of a custom pair: one to three axes. null takes the sides in geometry.
  image_shape: null
  # Of a custom pair, where its data come flat or in another layout: one to three axes.
  data_shape: null
  # Of a custom pair: [least, most] value that its images may have; null is the set's.
  bounds: null
  # Keyword arguments for a custom pair's factories.
  options: {}
  # Keywords of the cheap factory for `calibrated` to find: {value, spread} each.
  unknowns: {}
  # Training and tuning use a time stepper's matrix if it fits in this; 0 is never.
  matrix_limit_mb: 600

# Phantoms and noise.
data:
  # Noise sigma, as a share of the clean data's maximum.
  noise: 0.01
  # Simulate the data on a grid this many times as fine; 1 is the image's.
  finer: 1
  # Data sets by name. `datasets` says which of them run.
  sets:
    balls: {kind: balls, train: 4096, validation: 32, test: 64}
    vessels: {kind: vessels, train: 2760, validation: 32, test: 64, turn: true}
    # Keys of a set, with their defaults:
    #   kind (images). balls, vessels, ellipses; or your images, arrays, pairs or measurements.
    #   train (2760). Training items, at most, before turning.
    #   validation (32). Items that choose lambda and the stop.
    #   test (64). Items that are only ever scored.
    #   turn (false). Double the training images by a 90 degree turn.
    #   path (null). Your files: a folder, a file or a glob pattern.
    #   shrink (null). images: shrink by this factor; null brings a stated spacing to dx.
    #   min_mean (0.01). images: drop tiles with a lower mean.
    #   invert (auto). images: whether they are dark on light.
    #   volumes (false). images: 3D arrays are volumes to project, not stacks.
    #   variable (null). The array to read, where a file holds several.
    #   axes (null). measurements: the axis order, such as sensor,time.
    #   dt (null). measurements: their sampling interval in s, if not ours.
    #   t0 (0.0). measurements: the time of their first sample, in s.
    #   reference_lambda (0.001). measurements: lambda of the accurate reconstructions that stand in for the truth.
    #   media (null). Media that the images are spread over: {path, train, validation, test}, or {}.

# The U-Nets.
network:
  # fast, paper, or unrolled: forward_adjoint recovers the image; the others are fast.
  architecture: unrolled
  # Width of each level; null is [48, 64], [32] if unrolled or conditioned, or the paper's.
  channels: null
  # Side of the pixel patches folded into channels; not for paper.
  patch: 4
  # unrolled: steps that recover the image from its cheap data; a U-Net follows each entry.
  recovery_steps: [20]
  # unrolled: G has no U-Net. With one it fits better, but drifts unless x is sparse.
  linear_adjoint: true
  # Keep forward_adjoint's gradient to the cheap operator's band, unless it is unrolled.
  band_limit: true
  # Give the conditioned networks a learned matrix for each lateral frequency.
  fourier_layer: true

# Recursive training.
training:
  # Solver steps that each recursive round looks ahead; one entry a round.
  horizons: [60, 200]
  # All the forward calls that surrogate may make; and the pairs that a prior may learn from.
  accurate_calls: 256
  # Training scans that unknowns are found from, at most.
  calibration_scans: 16
  # A *_prior method trains so many times as long.
  prior_effort: 1.0
  # A shipped model or a model file, whose weights round 0 starts from.
  start_from: null
  # Optimiser steps of round 0, the non-recursive model.
  initial_steps: 250
  # Optimiser steps of each later round.
  steps: 400
  # Iterates in one optimiser step.
  batch_size: 16
  # muon or adam.
  optimiser: muon
  # Peak learning rate of round 0.
  learning_rate: 0.006
  # Each round's peak, as a share of the one before.
  decay: 0.9
  # Warm up and cool down within each round.
  anneal: true
  # Divide each sample's loss by the norm of its target.
  relative_loss: true
  # Runs of the corrected solver that each round samples.
  trajectories: 32
  # Further runs a round that follow the accurate operator.
  accurate_trajectories: 192
  # Iterates kept from each run.
  iterates: 12
  # Each run draws its lambda log-uniformly from this range; null scales it to the pair.
  lambda_range: null
  # Drop an iterate whose true residual is this many times an earlier one's.
  max_drift: 1.15
  # Of the networks. auto is bfloat16 on a CPU that has it.
  precision: auto

# Variational reconstruction.
solver:
  # accelerated (Nesterov momentum) or gradient_descent, as in the paper.
  kind: accelerated
  # huber (smooth TV), tikhonov or l1.
  regulariser: huber
  # nonnegative, or none for images that are signed or complex.
  constraint: nonnegative
  # Add this many times the L1 norm to the regulariser.
  l1: 0.0
  # Where huber turns from quadratic to linear.
  delta: 0.01
  # null takes it from the operator's norm and lambda.
  step_size: null
  # Most steps. Validation picks the stopping step up to this.
  steps: 300
  # Regularisation weights for validation to choose from; null scales them to the pair.
  lambdas: null
  # Accurate steps that end a *_then_accurate method.
  finish_steps: 5
  # Applications of A or A* that refine a *_plus_accurate method.
  accurate_calls: 30

# The approximation error method.
aem:
  # Eigenvectors of the error covariance to keep.
  rank: 2048
  # Multiples of the noise's sigma for validation to choose from; null searches for one.
  noise_factors: null

# The operators fitted to impulse responses.
fitted:
  # Image columns whose impulse responses are fitted.
  columns: 2
  # fitted_local: kernels across the image's width.
  windows: 8

# Scoring on the test split.
evaluation:
  # Test images in the batch that is timed.
  timed_images: 16
  # Test images whose iterations are followed, for the curves.
  followed_images: 16
  # Up to twice this many steps are followed, at three accurate calls each.
  curve_points: 24

# How jobs run. Changing these reruns nothing.
compute:
  # Threads of a heavy job.
  threads: 1
  # Jobs that simulate, iterates and evaluate split into.
  shards: 1
  # GPU type to ask a cluster for.
  gpu_model: null
