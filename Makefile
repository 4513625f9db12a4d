# Every target sets up what it needs in .venv. They need Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml setup.py $(wildcard gpu_kernels/c/*)
PACKAGES := core disk gpu_kernels services client cli
READING := -p pcbr.client -m pcbr.cli.main $(addprefix -m pcbr.cli.commands.,get ls info gateway)
NPM_CI := npm ci --no-audit --no-fund
NODE_MODULES := client/typescript/node_modules/.package-lock.json
PROTO_OUT ?= proto
# Stubs refuse a runtime older than their generator, so this follows grpcio's floor.
GENERATOR := .venv/grpcio-tools-1.71.0
# The commits that tests/extended/test_release.py holds today's code to.
RELEASES := c48c8f4 76995e9

.PHONY: install demo demo-web test test-extended extended-tools test-floors test-typescript test-gpu soak fuzz check typing typescript format proto vectors bench clean

install: .venv/.installed

demo: install
	$(BIN)/pcbr demo

demo-web: install typescript .venv/.pmtiles
	$(BIN)/python examples/web/serve.py $(ARGS)

test: .venv/.test
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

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

proto: .venv/.dev $(GENERATOR)
	PATH="$(CURDIR)/$(BIN):$$PATH" PYTHONPATH=$(GENERATOR) $(BIN)/python -m grpc_tools.protoc -Iproto \
	  --python_out=$(PROTO_OUT) --grpc_python_out=$(PROTO_OUT) \
	  --mypy_out=quiet:$(PROTO_OUT) --mypy_grpc_out=quiet:$(PROTO_OUT) pcbr/v1/pcbr.proto

# The tests that are slow, or that need the system packages that .ci/run lists.
test-extended: extended-tools
	$(BIN)/pytest -q -n 3 tests/extended $(ARGS)

# Only one of these installs into the environment itself, so `make -j` can run them side by side.
extended-tools: .venv/.extended .venv/cuda .venv/operator $(RELEASES:%=.venv/release-%) typescript

# Each dependency at work, through real servers, in the oldest version that pyproject.toml allows.
FLOOR_TESTS ?= tests/core/formats/test_wire_messages.py tests/client/test_fsspec.py \
  tests/client/network/test_transport.py::test_tls_and_mutual_tls \
  tests/client/network/test_transport.py::test_a_wrong_or_missing_certificate_names_the_server \
  tests/client/gateway/test_gateway.py::test_several_ranges_and_ignored_ones \
  tests/services/test_operating.py::test_health_reflection_metrics_and_a_quiet_log \
  tests/services/test_web.py \
  tests/cli/test_get.py::test_a_terminal_gets_progress_but_no_data
test-floors: .venv/floors/.installed
	.venv/floors/bin/python -W error -c 'import pcbr.v1.pcbr_pb2_grpc'
	.venv/floors/bin/pcbr demo docs
	.venv/floors/bin/pytest -q -n 2 $(FLOOR_TESTS) $(ARGS)

test-typescript: install $(NODE_MODULES)
	cd client/typescript && npm run lint && npm test

typescript: $(NODE_MODULES)
	cd client/typescript && npm run --silent build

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
	PYTHONPATH=tests $(BIN)/python -m support.protocol.vectors > proto/vectors.json

# BENCHMARKS picks some by name, as in BENCHMARKS='kernels home_link'. They use tests/support.
bench: .venv/.extended .venv/cuda typescript
	@mkdir -p build
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(BENCHMARKS)

clean:
	rm -rf .venv build dist *.egg-info gpu_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(PIP) --editable .
	@touch $@

# The web demo writes its map with this, and needs nothing else of the extra `examples`.
.venv/.pmtiles: | $(BIN)/python
	$(PIP) pmtiles
	@touch $@

# The real CuPy and NVRTC, kept off the path so that other tests do not depend on them.
.venv/cuda: | $(BIN)/python
	rm -rf $@.partial
	$(PIP) --target $@.partial 'cupy-cuda13x>=14' 'nvidia-cuda-nvrtc==13.*' 'nvidia-cuda-nvdisasm==13.*'
	mv $@.partial $@

# Only for the schema of its DaskCluster resource.
.venv/operator: | $(BIN)/python
	rm -rf $@.partial
	$(PIP) --target $@.partial --no-deps dask-kubernetes
	mv $@.partial $@

$(NODE_MODULES): client/typescript/package.json client/typescript/package-lock.json
	@command -v npm >/dev/null || { echo "this target needs Node 20 or later, with npm" >&2; exit 1; }
	cd client/typescript && $(NPM_CI)

# A commit of this repository: its Python package, without dependencies, and its TypeScript client.
.venv/release-%: | $(BIN)/python
	@git cat-file -e '$*^{commit}' 2>/dev/null || { \
	  echo "commit $* is not here: use a git clone, and if it is shallow run git fetch --unshallow" >&2; \
	  exit 1; }
	rm -rf $@.partial && mkdir -p $@.partial/source
	git archive $* | tar -x -C $@.partial/source
	$(PIP) --target $@.partial/python --no-deps ./$@.partial/source
	cd $@.partial/source/client/typescript && $(NPM_CI) && npm run --silent build
	cd $@.partial/source/client/typescript && npm prune --omit=dev --no-audit --no-fund
	mv $@.partial $@

# Without its dependencies, which would hold development back to an old protobuf.
.venv/grpcio-tools-%: | $(BIN)/python
	rm -rf $@.partial
	$(PIP) --target $@.partial --no-deps grpcio-tools==$*
	mv $@.partial $@

# The oldest versions have wheels for Python 3.11 and 3.12.
.venv/floors/.installed: $(BUILD_INPUTS) tests/support/releases/floors.py | $(BIN)/python
	$(BIN)/python -m venv --clear $(@D)
	$(BIN)/python tests/support/releases/floors.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
	  --constraint $(@D)/floors.txt --editable '.[test]'
	@touch $@

# .venv/.NAME stands for the extra NAME of pyproject.toml. Some extras bring others with them.
INCLUDED_IN_dev := test
INCLUDED_IN_extended := dev test
.venv/.%: $(BUILD_INPUTS) | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $@ .venv/.installed $(addprefix .venv/.,$(INCLUDED_IN_$*))
