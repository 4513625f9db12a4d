"""AsyncClient: the same results, overlapping awaits, and cancelling."""

import asyncio
import os
import pickle
import threading

import pytest
from support.datasets.awkward import BIG, FILES
from support.network import lies
from support.network.relay import Relay, honest
from support.processes.running import eventually

from pcbr.client import AsyncClient, Client, NoSuchFileError, UsageError


def test_it_has_the_clients_members_and_results(folder_servers, tmp_path):
    async def main():
        async with AsyncClient.from_config(servers=folder_servers.addresses) as client:
            assert await client.read_file("big.bin") == await client.read(7, len(BIG)) == BIG
            blocks = [block async for block in client.iter_many(range(300), 2)]
            assert blocks == await client.retrieve_many(range(300), 2) and len(blocks) == 300
            assert len(await client.files()) == len(FILES) and client.info.id == folder_servers.id
            assert await client.snapshot().download(tmp_path, "docs.txt") == len(FILES["docs.txt"])
            async with await client.open("big.bin", "rb", window="adaptive") as file:
                assert await file.seek(-9, 2) == len(BIG) - 9
                assert await asyncio.gather(file.read(4), file.read()) == [BIG[-9:-5], BIG[-5:]]
            with pytest.raises(NoSuchFileError):
                await client.open("nothing")
        for unusable in client, AsyncClient(folder_servers.addresses):
            with pytest.raises(UsageError, match=r"closed|async with"):
                await unusable.read(0, 1)

    asyncio.run(main())
    missing = {name for name in dir(Client) if name[0] != "_"} - {*dir(AsyncClient)}
    assert missing == {"windows"}


def test_awaits_overlap_and_never_block_the_loop(shared, enter):
    sizes = range(1001, 21_000, 1001)  # of different block lengths, which are not joined
    everybody = threading.Barrier(21, timeout=20)
    relay = enter(Relay(shared.addresses[0], answers=lambda r, context: (everybody.wait(), r)[1]))

    async def main():
        async with AsyncClient([relay.address, shared.addresses[1]], "compact") as client:
            reads = asyncio.gather(*(client.read(0, size) for size in sizes))
            while everybody.n_waiting < 20 and not reads.done():
                await asyncio.sleep(0.01)
            everybody.wait()
            assert await reads == [shared.data[:size] for size in sizes]

    asyncio.run(main())


@pytest.mark.parametrize("way", ["read", "read_many", "download"])
def test_cancelling_ends_the_calls_and_blames_nobody(shared, enter, tmp_path, way):
    ended = []
    relay = enter(Relay(shared.addresses[0], answers=lambda *call: ended.append(lies.stall(*call))))
    arguments = {"read": (0, 9), "read_many": ([0, 5], 9), "download": (tmp_path, "data.bin")}[way]

    async def main():
        async with AsyncClient([relay.address, *shared.addresses[1:]]) as client:
            task = asyncio.create_task(getattr(client, way)(*arguments))
            await asyncio.to_thread(eventually, lambda: relay.requests)
            task.cancel()
            await asyncio.to_thread(eventually, lambda: ended, 20)
            relay.answers = honest
            assert await client.read(0, 9) == shared.data[:9] and len(client.servers) == 3

    asyncio.run(main())
    assert len(relay.requests) == 2 and not os.listdir(tmp_path)


def test_closing_a_file_fails_its_read_and_cancels_no_task(shared, enter):
    relay = enter(Relay(shared.addresses[0], answers=lies.stall))

    async def main():
        async with AsyncClient([relay.address, shared.addresses[1]]) as client:
            file = await client.open("data.bin")
            task = asyncio.create_task(file.read(9))
            await asyncio.to_thread(eventually, lambda: relay.requests)
            await file.close()
            with pytest.raises(UsageError, match="closed during the read"):
                await task

    asyncio.run(main())


def test_a_pickled_client_and_the_mode_of_open(shared, enter):
    client = enter(pickle.loads(pickle.dumps(enter(Client(shared.addresses, "shares")))))
    assert client.open("data.bin", "rb").read(9) == shared.data[:9]
    assert client.traffic.scheme == "shares"
    with pytest.raises(UsageError, match="must be 'rb'"):
        client.open("data.bin", "w")
