"""The suite on a real card. `make test-gpu` fails where these would otherwise be skipped."""

import os
from contextlib import closing

import pytest
from support.kernels.backend_suite import check, check_extents, check_folding, each_case
from support.kernels.gpu_cases import many_buckets, wide_batch_sizes, wide_shapes
from support.processes.running import Servers

from pcbr.client import Client
from pcbr.core.errors import BackendError
from pcbr.gpu_kernels import measure
from pcbr.gpu_kernels.choice import BackendChoice

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True, scope="module")
def needs_a_gpu():
    try:
        BackendChoice("cuda").open(measure.random_messages(9, 9)).close()
    except BackendError as error:
        (pytest.fail if os.environ.get("REQUIRE_GPU") else pytest.skip)(str(error))


@each_case
@pytest.mark.parametrize("devices", [(0,), None], ids=["one", "all"])
def test_the_suite(case, devices):
    check(BackendChoice("cuda", devices=devices).open, case)


@pytest.mark.parametrize("devices", [(0,), None], ids=["one", "all"])
def test_extents(devices):
    check_extents(BackendChoice("cuda", devices=devices).open)


def test_folded_answers_are_right():
    check_folding(BackendChoice("cuda").open)


@pytest.mark.parametrize("case", [wide_batch_sizes, wide_shapes, many_buckets])
def test_the_kernels_that_share_memory(case):
    check(BackendChoice("cuda").open, case)


@pytest.mark.parametrize("count", [20, 70])
def test_indices_past_32_bits(count):
    data = measure.random_messages(4200, 1 << 20)
    with closing(BackendChoice("cuda").open(data)) as backend:
        measure.check_answers(backend, data, measure.random_queries(count, 4200, 4, 5))


def test_end_to_end(shared):
    with (
        Servers(shared.dataset, 2, "--backend=cuda") as servers,
        Client(servers.addresses) as client,
    ):
        assert client.retrieve_many([0] * 40, 60) == [shared.data[:60060]] * 40
