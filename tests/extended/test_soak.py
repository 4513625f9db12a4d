"""Many clients while servers are killed, restarted, reloaded and lying. `make soak` runs longer."""

import logging
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import psutil
from support.network.lies import LIES
from support.network.relay import Relay, honest
from support.processes.running import Server, random_dataset

from pcbr.client import Client, DatasetError, PcbrError
from pcbr.client.network import server_pool
from pcbr.services.datasets.dataset import open_dataset

SECONDS = float(os.environ.get("SOAK_SECONDS", 20))
CLIENTS, SIZE, MESSAGE_BYTES = 12, 1_000_000, 2001


class World:
    """Server 0 only reloads, server 1 is killed too, and server 2 speaks through a liar."""

    def __init__(self, folder, enter):
        self.folder, self.enter, self.seeds = folder, enter, {}
        self.publish()
        self.servers = [enter(Server(self.path)) for _ in range(3)]
        self.liar = enter(Relay(self.servers[2].address))
        self.addresses = [self.servers[0].address, self.servers[1].address, self.liar.address]

    def publish(self):
        seed = len(self.seeds)
        self.path, _ = random_dataset(self.folder, SIZE, MESSAGE_BYTES, seed, replace=True)
        self.seeds[open_dataset(self.path).manifest.id] = seed

    def reload(self, rng):
        self.publish()
        for server in rng.sample(self.servers, 3):
            server.process.send_signal(signal.SIGHUP)
            time.sleep(0.1)

    def restart(self, rng):
        self.servers[1].process.send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
        self.servers[1].process.wait(40)
        self.servers[1] = self.enter(Server(self.path, listen=self.addresses[1]))
        assert self.servers[1].address

    def lie(self, rng):
        self.liar.answers = rng.choice(list(LIES.values()))
        time.sleep(0.7)
        self.liar.answers = honest
        self.liar.requests.clear()


def read(client, data, rng):
    count = rng.choice([1, 4, 200])
    if rng.random() < 0.5:
        offset, length = rng.randrange(SIZE + 9), count * 1000
        return client.read(offset, length) == data[offset : offset + length]
    starts = rng.choices(range(client.info.messages - count + 1), k=3)
    blocks = [data[start * MESSAGE_BYTES :][: count * MESSAGE_BYTES] for start in starts]
    return client.retrieve_many(starts, count) == blocks


def be_a_client(world, seed, stop):
    rng, tally = random.Random(seed), Counter()
    while not stop.is_set():
        try:
            with Client(world.addresses, rng.choice(["auto", "shares"]), timeout=2) as client:
                data = random.Random(world.seeds[client.info.id]).randbytes(SIZE)
                while not stop.is_set() and rng.random() < 0.99:
                    try:
                        tally["right" if read(client, data, rng) else "wrong"] += 1
                    except DatasetError:
                        raise
                    except PcbrError as error:
                        tally[type(error).__name__] += 1
                        time.sleep(0.05)
        except PcbrError as error:
            tally[type(error).__name__] += 1
            time.sleep(0.1)
    return tally


def test_no_wrong_byte_no_hang_and_flat_memory(tmp_path, enter, monkeypatch, caplog):
    monkeypatch.setattr(server_pool, "REST_SECONDS", 1)
    caplog.set_level(logging.CRITICAL)
    world, stop, rng = World(tmp_path, enter), threading.Event(), random.Random(0)
    watched = psutil.Process(), psutil.Process(world.servers[0].process.pid)
    samples, end = [], time.monotonic() + SECONDS
    pool = ThreadPoolExecutor(CLIENTS)
    clients = [pool.submit(be_a_client, world, seed, stop) for seed in range(CLIENTS)]
    try:
        while time.monotonic() < end or len(samples) < 12:
            for trouble in rng.sample([world.reload, world.restart, world.lie, world.lie], 4):
                trouble(rng)
                samples.append([process.memory_info().rss >> 20 for process in watched])
    finally:
        stop.set()
    tally = sum((client.result(60) for client in clients), Counter())
    quarter = len(samples) // 4
    early, late = (
        [median(column) for column in zip(*part, strict=True)]
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    print(
        f"\n{dict(tally)}, {len(world.seeds)} versions; MiB of clients, server: {early} to {late}"
    )
    assert not tally["wrong"] and tally["right"] > 100
    assert late[0] - early[0] < 60 and late[1] - early[1] < 20
    assert all("Traceback" not in server.log for server in world.servers)
