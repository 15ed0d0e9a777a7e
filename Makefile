PROFILE = quick
STUDY =
OUT =
PART =
OVERRIDES =
CUDA =
PYTHON = python3 python3.15 python3.14 python3.13 python3.12 python3.11 python

# Recipes read these from the environment, so that any character in them stays text.
override PROFILE := $(value PROFILE)
override STUDY := $(value STUDY)
override OUT := $(value OUT)
override PART := $(value PART)
override OVERRIDES := $(value OVERRIDES)
export PROFILE STUDY OUT PART OVERRIDES
$(if $(filter-out 12 13,$(value CUDA)),$(error CUDA must be 12 or 13))

# make would take device=gpu for a variable of its own, and the run would go ahead without it.
KEYS = hydra% +hydra% profile study out workers batch time_limit device num_devices chunk_size checkpoint_seconds
STRAY = $(firstword $(foreach key,$(filter $(KEYS),$(.VARIABLES)),$(if $(findstring command,$(origin $(key))),$(key))))
$(if $(STRAY),$(error $(STRAY)= would not reach nssbench. Write OVERRIDES="$(STRAY)=..."))

BIN = .venv/bin
CUDA_IF_ASKED = $(if $(filter device=gpu +device=gpu ++device=gpu,$(OVERRIDES)),cuda)
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
SHIP_BASELINES = $(BIN)/python scripts/publish.py --baselines results/leaderboard results/published
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 PJRT_NPROC=1

.PHONY: help cuda reproduce publish leaderboard test test-slow test-slurm docs notebooks lint benchmarks gpu-report
.NOTPARALLEL:

help:
	@echo "make reproduce   the paper's tables and figures, in results/PROFILE"
	@echo "                 PROFILE=smoke|quick|large|paper  STUDY=name,name  OUT=folder"
	@echo "                 OVERRIDES='device=gpu hydra/launcher=submitit_slurm'"
	@echo "make cuda        JAX for NVIDIA GPUs, as device=gpu installs it; CUDA=12|13 overrides the driver"
	@echo "make publish     the large profile, copied without its samples to results/published"
	@echo "make leaderboard fills the leaderboard, cheap cells first, and copies it to results/leaderboard"
	@echo "make test        the tests, then every table and figure at toy size"
	@echo "make test-slow   the tests that take too long for make test"
	@echo "make test-slurm  sweeps and requeuing on a Slurm of its own; needs slurm-wlm and munge"
	@echo "make docs        the manual and the published results as one site, in site/"
	@echo "make notebooks   runs the notebooks, to show that they work"
	@echo "make lint        ruff and mypy"
	@echo "make benchmarks  speed and memory against the peers"
	@echo "make gpu-report  measures a GPU, in results/gpu, and installs nothing; PART=name  OUT=folder"
	@echo "The others install what they need into .venv. PYTHON=path chooses the interpreter."

reproduce: .venv/installed $(CUDA_IF_ASKED)
	@set -f; $(BIN)/nssbench reproduce "profile=$$PROFILE" $${STUDY:+"study=$$STUDY"} $${OUT:+"out=$$OUT"} $$OVERRIDES

publish: .venv/installed $(CUDA_IF_ASKED)
	@set -f; $(BIN)/nssbench reproduce profile=large $$OVERRIDES
	$(BIN)/python scripts/publish.py results/large results/published
	$(SHIP_BASELINES) --draws results/large

# A cell that fails gives the exit code 1, and is published as failed.
leaderboard: .venv/installed $(CUDA_IF_ASKED)
	@set -f; $(BIN)/nssbench reproduce profile=leaderboard study=neural_baselines out=results/leaderboard_runs $$OVERRIDES || [ $$? = 1 ]
	$(BIN)/python scripts/publish.py results/leaderboard_runs results/leaderboard
	$(SHIP_BASELINES) --draws results/leaderboard_runs

# Compiling is most of the cost, so all processes share a compile cache that lasts for this run.
# They share Python's bytecode too, as the tests start about a hundred processes.
test: .venv/installed-dev
	@set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; trap 'exit 130' INT TERM; \
	export JAX_COMPILATION_CACHE_DIR="$$scratch/cache" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0; \
	unset PYTHONDONTWRITEBYTECODE; \
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder; \
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/nssbench reproduce profile=smoke "out=$$scratch/smoke"

# The tests that compile for an H100 make their own environments, with uv.
test-slow: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 8 --slow -m slow

test-slurm: .venv/installed-dev
	$(BIN)/python scripts/slurm_cluster.py $(BIN)/pytest tests/runners/test_slurm.py

docs: .venv/installed
	$(INSTALL) ".[docs]"
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

notebooks: .venv/installed
	$(INSTALL) ".[notebooks]"
	PATH="$$PWD/$(BIN):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/installed-dev
	@status=0; for script in benchmarks/*.py; do \
		echo "== $$script"; $(BIN)/python "$$script" || status=1; \
	done; exit $$status

# A machine with a GPU may have no network, so this takes .venv as it is, or else the Python on the PATH.
gpu-report:
	@set -f; PATH="$$PWD/$(BIN):$$PATH" PYTHONPATH="$$PWD$${PYTHONPATH:+:$$PYTHONPATH}" \
		python3 benchmarks/gpu/report.py $${OUT:+"--out=$$OUT"} $$PART

# CUDA 13 needs driver 580 and compute capability 7.5. A login node has no driver to ask, so it keeps the
# build that it has, or gets CUDA 12, which runs on newer drivers too. Two builds must not be installed at once.
cuda: .venv/installed
	@set -e; stamp=.venv/installed-cuda; have=$$(cat $$stamp 2>/dev/null || true); \
	fits=$$(nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | \
		awk -F, '/^[0-9]/ { v = (v == 12 || int($$1) < 580 || $$2 + 0 < 7.5) ? 12 : 13 } END { print v }'); \
	want=$(CUDA); want=$${want:-$${fits:-$${have:-12}}}; \
	if [ "$$want" = "$$have" ] && [ ! .venv/installed -nt $$stamp ]; then exit 0; fi; \
	[ -n "$(CUDA)$$fits" ] || echo "nvidia-smi shows no GPU here. CUDA=12 or CUDA=13 chooses the build." >&2; \
	echo "Installing JAX for CUDA $$want into .venv, which is a download of some gigabytes."; \
	other=$$((want == 12 ? 13 : 12)); rm -f $$stamp; \
	$(BIN)/python -m pip uninstall --quiet --quiet --yes jax-cuda$$other-plugin jax-cuda$$other-pjrt; \
	$(INSTALL) ".[cuda$$want]"; \
	echo $$want > $$stamp

$(BIN)/pip:
	@for python in $(PYTHON); do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then \
			exec "$$python" -m venv .venv; \
		fi; \
	done; \
	echo "nssbench needs Python 3.11 or later. Install one, or name it: make PYTHON=/path/to/python" >&2; exit 1

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing nssbench into .venv, which takes a few minutes the first time."
	@$(INSTALL) ".[peers]" || { \
		echo "Installing without the peers (dynesty, JAXNS, UltraNest): their rows will say that they are missing." >&2; \
		echo "To try them again, delete $@." >&2; \
		$(INSTALL) .; }
	@touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) ".[dev]"
	@touch $@
