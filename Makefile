# Every target sets up what it needs in .venv. They need Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml setup.py $(wildcard gpu_kernels/c/*)
PACKAGES := core disk gpu_kernels services client cli
READING := -p pcbr.client -m pcbr.cli.main $(addprefix -m pcbr.cli.commands.,get ls info gateway)
PROTO_OUT ?= proto

.PHONY: install demo test test-extended test-typescript test-gpu soak fuzz check typing format proto vectors bench clean

install: .venv/.installed

demo: install
	$(BIN)/pcbr demo

test: .venv/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(ARGS)

check: .venv/.dev typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p pcbr
	@for platform in win32 darwin; do \
	  $(BIN)/mypy --platform $$platform --cache-dir .mypy_cache/$$platform $(READING) || exit; \
	done
	$(BIN)/buf lint proto
	$(BIN)/buf format --diff --exit-code proto
	$(BIN)/buf breaking proto --against proto/baseline.json
	rm -rf build/stubs && mkdir -p build/stubs && $(MAKE) -s proto PROTO_OUT=build/stubs
	@for stub in build/stubs/pcbr/v1/*; do \
	  cmp $$stub proto/pcbr/v1/$${stub##*/} || { echo "stale stubs: run make proto"; exit 1; }; \
	done

# mypy and editors cannot see through the package-dir mapping, so give them the installed layout.
typing:
	@mkdir -p build/typing/pcbr
	@for name in $(PACKAGES); do ln -sfn ../../../$$name build/typing/pcbr/$$name; done
	@ln -sfn ../../../proto/pcbr/v1 build/typing/pcbr/v1

format: .venv/.dev
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format --quiet .

proto: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iproto \
	  --python_out=$(PROTO_OUT) --grpc_python_out=$(PROTO_OUT) \
	  --mypy_out=quiet:$(PROTO_OUT) --mypy_grpc_out=quiet:$(PROTO_OUT) pcbr/v1/pcbr.proto

# The tests that need system packages too; .ci/run lists them.
test-extended: .venv/.extended .venv/cuda .venv/operator
	$(BIN)/pytest -q -n auto --maxprocesses 4 tests/extended $(ARGS)

test-typescript: install
	cd client/typescript && npm ci --no-audit --no-fund && npm run lint && npm test

# For a machine with an NVIDIA GPU. Use CUDA=cuda12 with a driver older than 580.
CUDA ?= cuda13
test-gpu: .venv/.test .venv/.$(CUDA)
	REQUIRE_GPU=1 $(BIN)/pytest -q -m gpu tests/kernels
	$(BIN)/pcbr bench --backend cuda

soak: .venv/.test
	SOAK_SECONDS=$(or $(SECONDS),300) $(BIN)/pytest -q -s --timeout 0 tests/extended/test_soak.py

fuzz: .venv/.test .venv/.fuzz
	@mkdir -p build/fuzz
	$(BIN)/python tests/fuzz.py build/fuzz -artifact_prefix=build/ -max_total_time=$(or $(SECONDS),120)

vectors: .venv/.test
	$(BIN)/python tests/support/vectors.py > proto/vectors.json

BENCHMARKS ?= kernels end_to_end cluster memory
bench: .venv/.dask
	@mkdir -p build
	@for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

clean:
	rm -rf .venv build dist *.egg-info gpu_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(PIP) --editable .
	@touch $@

# The real CuPy and NVRTC, kept off the path so that other tests do not depend on them.
.venv/cuda: | $(BIN)/python
	rm -rf $@.partial
	$(PIP) --target $@.partial 'cupy-cuda13x>=14' 'nvidia-cuda-nvrtc==13.*'
	mv $@.partial $@

# Only for the schema of its DaskCluster resource.
.venv/operator: | $(BIN)/python
	rm -rf $@.partial
	$(PIP) --target $@.partial --no-deps dask-kubernetes
	mv $@.partial $@

# .venv/.NAME stands for the extra NAME of pyproject.toml.
.venv/.%: $(BUILD_INPUTS) | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $@ .venv/.installed
