# Two published scans, each beside delay-and-sum; docs/your-data.md says where they come from.
#   opcorr run --configfile examples/measured.yaml
name: measured
datasets: []
scans:
  - {path: ../shared/data/measured/hairs_linear.hdf5, frame: 0}
  - {path: ../shared/data/measured/mouse_arc.hdf5, wavelength: 700}
