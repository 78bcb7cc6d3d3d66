PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
SHIPPED := conditioned_recursive.safetensors

.PHONY: all install lint pytest test test-slow test-fuzz test-gpu test-triton test-slurm test-install test-deepinv bench tissue models pictures

all: $(INSTALLED)
	@$(BIN)/opcorr run

install: $(INSTALLED)

$(INSTALLED): requirements.txt pyproject.toml
	@$(PYTHON) -c "import sys; sys.exit(None if (3, 11) <= sys.version_info[:2] <= (3, 13) else \
	  'The pinned versions need Python 3.11 to 3.13; name one, as in: make PYTHON=python3.12')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.txt
	@# Quicker than pip's own pass: on all cores, and without the libraries' tests.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	@# Compile the kernels now, and not during the first reconstruction.
	$(BIN)/python -c "import opcorr; grid = opcorr.Acoustics((4, 4), 4); \
	  opcorr.dot_test(grid.travel_time()); opcorr.dot_test(grid.stepper()); \
	  grid.travel_time().as_scipy() @ ([0] * 16)"
	touch $@

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow

test: $(INSTALLED)
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

pytest: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

# The tools whose files opcorr reads. Their pins differ from ours, and SIMPA asks for torch.
.venv-tools/installed:
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/pip install --quiet --no-compile torch==2.13.0 zea==0.1.8 pacfish==0.4.4 \
	  simpa==1.0.0 patato==0.7.0 k-wave-python==0.6.2
	touch $@

test-slow: $(INSTALLED) .venv-tools/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup -m slow

test-fuzz: $(INSTALLED)
	$(BIN)/pytest -m fuzz

test-gpu: $(INSTALLED)
	@$(BIN)/python -c "import sys, torch; sys.exit(None if torch.cuda.is_available() else \
	  'torch finds no GPU here, so nothing was tested.')"
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 -m gpu

# Triton comes with torch's CUDA build. Beside the CPU build, it gets a folder of its own.
test-triton: $(INSTALLED)
	test -d .venv/triton || $(BIN)/pip install --quiet --no-deps --target .venv/triton triton==3.9.0
	PYTHONPATH=.venv/triton $(BIN)/pytest -m triton -k compile
	PYTHONPATH=.venv/triton TRITON_INTERPRET=1 $(BIN)/pytest -m triton -k interpreted

# Needs root, and Debian's slurm-wlm, munge and iproute2.
test-slurm: $(INSTALLED)
	$(BIN)/pytest -m slurm

test-install: $(INSTALLED)
	$(BIN)/pytest -m install

# deepinv needs torchvision, which needs its own build of torch: several GB.
test-deepinv:
	$(PYTHON) -m venv .venv-deepinv
	.venv-deepinv/bin/pip install --quiet torch torchvision pytest --editable ".[deepinv]"
	.venv-deepinv/bin/pytest tests/test_deepinv.py

.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet jwave==0.2.1
	touch $@

.venv-patato/installed:
	$(PYTHON) -m venv .venv-patato
	.venv-patato/bin/pip install --quiet patato==0.7.0
	touch $@

bench: $(INSTALLED) .venv-peers/installed .venv-patato/installed
	$(BIN)/python benchmarks/scanner.py --peer-python .venv-patato/bin/python
	$(BIN)/python benchmarks/speed.py --peer-python .venv-peers/bin/python
	$(BIN)/python benchmarks/volumes.py --jwave-python .venv-peers/bin/python \
	  --patato-python .venv-patato/bin/python
	$(BIN)/python benchmarks/large_plane.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/gpu.py

# Remake the shipped models and the reference results.
tissue: $(INSTALLED)
	$(BIN)/opcorr run --preset patients
	cp results/patients/models/vessels/medium_recursive.safetensors pipeline/opcorr/models/tissue.safetensors
	cp results/patients/figures/vessels/overview.png docs/images/patients.png
	$(BIN)/opcorr run --preset patients_128
	$(BIN)/opcorr run --preset patients_256
	for run in patients patients_128 patients_256; do \
	  cp results/$$run/summary.csv results/reference/$$run.csv; done

models: tissue
	$(BIN)/opcorr run --preset full
	cp results/full/models/balls/$(SHIPPED) pipeline/opcorr/models/balls.safetensors
	cp results/full/models/vessels/$(SHIPPED) pipeline/opcorr/models/vessels.safetensors
	cp results/full/summary.csv results/full/claims.csv results/full/settings.yaml results/reference/
	for set in balls vessels; do for figure in reconstructions convergence bound; do \
	  cp results/full/figures/$$set/$$figure.png results/reference/$$set-$$figure.png; done; done

pictures: all
	for set in balls vessels; do cp results/default/figures/$$set/overview.png docs/images/$$set.png; done
	$(BIN)/python benchmarks/readme_picture.py
	$(BIN)/python benchmarks/bodies.py --pictures
	$(BIN)/python examples/tooth.py ../shared/data/others/tooth.npz docs/images/tooth.png
	$(BIN)/python examples/epi.py ../shared/data/others/epi.npz docs/images/epi.png
	$(BIN)/opcorr simulate vessels --dimensions 3 --noise 0.01 -o results/plane.npz --force
	$(BIN)/opcorr reconstruct results/plane.npz -o docs/images/volume.png --force
	$(BIN)/opcorr run --configfile examples/measured.yaml
	cp results/measured/scans/hairs_linear*/picture.png docs/images/hairs.png
	cp results/measured/scans/mouse_arc*/picture.png docs/images/mouse.png
