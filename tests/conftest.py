import gc
import os
from contextlib import ExitStack
from unittest import mock

import pytest
from support.datasets import awkward
from support.processes import fork_server
from support.processes.running import Servers, random_dataset, write_folder

from pcbr.client.retrieval import retriever
from pcbr.services.datasets.pack import pack

os.environ["GRPC_VERBOSITY"] = "NONE"
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"  # tests start processes, but never fork without exec
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of those processes compiles pcbr anew


@pytest.fixture(autouse=True, scope="session")
def clean_environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PCBR_")]:
            patch.delenv(name)
        patch.setenv("PCBR_CACHE", str(tmp_path_factory.mktemp("cache")))
        with fork_server.running():
            yield


@pytest.fixture(autouse=True, scope="module")
def restored_environment():
    """Dask leaves variables behind, which would keep every later command from being forked."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True)
def batches_stay_batches(monkeypatch):
    """The tests' datasets are so small that a client would often take them whole instead."""
    monkeypatch.setattr(retriever, "_LEAST_SAVING_BYTES", 1 << 62)


@pytest.fixture
def enter():
    """Enters a context until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """Three real servers of one small dataset, whose last message is short.

    Many tests use them. To signal, stop or reload a server, start `Servers(shared.dataset, 2)`.
    """
    path, data = random_dataset(tmp_path_factory.mktemp("shared"), 97 * 1001 - 400, 1001)
    with Servers(path, 3) as servers:
        servers.data = data
        yield servers


def pytest_collection_finish():
    """Keep the collected tests and their imports out of every later garbage collection."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("gpu"):
        report.outcome = "failed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def folder_servers(tmp_path_factory):
    """Two real servers of `awkward.FILES`, which many tests use."""
    folder = tmp_path_factory.mktemp("awkward")
    pack(write_folder(folder / "files", awkward.FILES), folder / "dataset", 64)
    with Servers(folder / "dataset", 2) as servers:
        yield servers
