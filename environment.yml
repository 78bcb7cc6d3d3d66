# conda env create -f environment.yml && conda activate opcorr && snakemake --cores all
name: opcorr
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11
  - filelock>=4.6,<5
  - h5py>=3.11,<4
  - hdf5plugin>=4.4,<8
  - imagecodecs>=2024.9
  - jinja2>=3.1,<4
  - llvmlite>=0.44,<1
  - matplotlib>=3.9,<4
  - nibabel>=5.2,<6
  - numba>=0.61,<1
  - numpy>=2.2,<3
  - pandas>=2.2,<4
  - pillow>=11
  - psutil>=5.9
  - pydantic>=2.9,<3
  - pygments>=2.18
  - pyyaml>=6,<7
  - safetensors>=0.5,<1
  - scikit-image>=0.24,<1
  - scipy>=1.14,<2
  - snakemake>=9.27,<10
  - threadpoolctl>=3.5,<4
  - tifffile>=2024.8
  - pytorch>=2.13,<3
  - typing-extensions>=4.12,<5
  - zarr>=3.1,<4
  - pip
