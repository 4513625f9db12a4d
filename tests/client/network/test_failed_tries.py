"""A try that fails gives its memory back at once. The garbage collector may take minutes."""

import gc
import logging
import weakref
from contextlib import suppress

import lies
import pytest
from relay import Relay, flip
from running import dead_address, eventually

from pcbr.client import Client, PcbrError
from pcbr.client.network import roster
from pcbr.client.retrieval.blocks import MemoryBlock


def blocks():
    return sum(type(each) is MemoryBlock for each in gc.get_objects())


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

    def caller(read):
        data = set()
        try:
            read()
        except PcbrError:
            return weakref.ref(data)

    file = client.open(next(client.files()).name)
    left = caller(lambda: client.retrieve_many([1, 2], 20)), caller(lambda: file.read(9))
    eventually(lambda: not any(each() is not None for each in left), 5)


def test_a_silent_server_does_not_keep_the_read_that_asked_it(
    shared, enter, monkeypatch, no_collector
):
    monkeypatch.setattr(roster, "REST_SECONDS", 0)
    client = enter(Client([*shared.addresses[:2], enter(dead_address())]))
    before = blocks()
    assert client.read(5, 9) == shared.data[5:14]
    eventually(lambda: blocks() <= before, 5)
