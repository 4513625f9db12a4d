"""A try that fails gives its memory back at once. The garbage collector may take minutes."""

import copyreg
import gc
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import fsspec
import pytest
from support.network import lies
from support.network.relay import Relay, flip
from support.processes.running import dead_address, eventually

from pcbr.client import Client, NoSuchFileError, PcbrError
from pcbr.client.files import suggestions
from pcbr.client.network import server_pool
from pcbr.client.retrieval.blocks import MemoryBlock


def blocks():
    return sum(type(each) is MemoryBlock for each in gc.get_objects())


@pytest.fixture(autouse=True)
def as_with_dask(monkeypatch):
    """Importing Dask has every error pickled with its traceback, and `copy` follows that table."""

    def rebuild(kind, arguments, traceback):
        return kind(*arguments).with_traceback(traceback)

    def reduce(error):
        return rebuild, (type(error), error.args, error.__traceback__)

    kinds = [PcbrError]
    for kind in kinds:
        kinds += kind.__subclasses__()
        monkeypatch.setitem(copyreg.dispatch_table, kind, reduce)


def left_by(read):
    """A weak reference to the data of a caller whose read fails."""
    data = set()
    with pytest.raises(PcbrError):
        read()
    return weakref.ref(data)


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("servers", [2, 3], ids=["an error", "another team"])
@pytest.mark.parametrize(
    "lie", [flip(), lies.short, lies.refuse("INTERNAL")], ids=["flipped", "short", "refused"]
)
def test_no_block_outlives_its_try(shared, enter, caplog, no_collector, lie, servers):
    caplog.set_level(logging.CRITICAL)  # or the captured records would keep the errors
    liar = enter(Relay(shared.addresses[0], answers=lie))
    client = enter(Client([liar.address, *shared.addresses[1:servers]]))
    before = blocks()
    for read in (
        lambda: client.read(5, 9),
        lambda: client.retrieve_many([1, 2, 3], 20),
        lambda: client.open(next(client.files()).name).read(9),
    ):
        with suppress(PcbrError):
            read()
        eventually(lambda: blocks() <= before, 5)
    assert liar.requests


def test_a_failure_on_another_thread_does_not_keep_the_callers_data(shared, enter, no_collector):
    liar = enter(Relay(shared.addresses[0], answers=flip()))
    client = enter(Client([liar.address, shared.addresses[1]]))
    file = client.open(next(client.files()).name)
    left = left_by(lambda: client.retrieve_many([1, 2], 20)), left_by(lambda: file.read(9))
    eventually(lambda: not any(each() is not None for each in left), 5)


def test_a_failure_in_fsspec_does_not_keep_the_callers_data(shared, enter, no_collector):
    liar = enter(Relay(shared.addresses[0], answers=flip()))
    servers = [liar.address, shared.addresses[1]]
    files = fsspec.filesystem("pcbr", servers=servers, skip_instance_cache=True)
    name, pool = files.find("")[0], enter(ThreadPoolExecutor(1))
    for read in (
        lambda: files.cat_file(name, 0, 9),
        lambda: files.cat_ranges([name], 0, 9, on_error="raise"),
        lambda: files.open("absent"),
        lambda: files.info("absent"),
    ):
        left = left_by(read), pool.submit(left_by, read).result()
        eventually(lambda left=left: not any(each() is not None for each in left), 5)


def test_raising_a_copy_does_not_start_the_search_for_a_suggestion(shared, enter, monkeypatch):
    searches = []
    monkeypatch.setattr(suggestions, "_closest", lambda index, name: searches.append(name))
    client = enter(Client(shared.addresses))
    client.files()
    with pytest.raises(NoSuchFileError) as caught:
        client.stat("absent")
    assert searches == []
    assert "no file 'absent'" in str(caught.value) and searches == [b"absent"]


def test_a_silent_server_does_not_keep_the_read_that_asked_it(
    shared, enter, monkeypatch, no_collector
):
    monkeypatch.setattr(server_pool, "REST_SECONDS", 0)
    client = enter(Client([*shared.addresses[:2], enter(dead_address())]))
    before = blocks()
    assert client.read(5, 9) == shared.data[5:14]
    eventually(lambda: blocks() <= before, 5)
