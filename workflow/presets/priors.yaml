# An implicit correction, an explicit one, and both, from the same 256 accurate calls.
name: priors
datasets: [vessels]
methods: [accurate, uncorrected, uncorrected_prior, surrogate, surrogate_prior]
data:
  sets:
    vessels: {train: 1024, turn: false}
