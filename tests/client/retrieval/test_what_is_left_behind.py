"""Logs, errors, `repr`s and the cache read the same whatever a real client has retrieved."""

import logging
import re

import pytest
from support.network.relay import Relay, flip, honest
from support.processes.running import flags, pcbr

from pcbr.client import Client, PcbrError


def test_logs_errors_and_the_cache_ignore_what_was_read(
    folder_servers, enter, caplog, capfd, monkeypatch, tmp_path
):
    relay = enter(Relay(folder_servers.addresses[0]))
    caplog.set_level(logging.DEBUG)

    def traces(name, position):
        monkeypatch.setenv("PCBR_CACHE", str(cache := tmp_path / str(position)))
        caplog.clear()
        with Client([relay.address, folder_servers.addresses[1]], "compact") as client:
            texts = []
            for read in (
                lambda: client.retrieve(position, 2),
                lambda: client.read_many([position * 61], 9),
                lambda: client.read_file(name),
                lambda: client.open(name, window=1000).read(1),
            ):
                relay.answers = honest
                read()
                relay.answers = flip()
                with pytest.raises(PcbrError) as caught:
                    read()
                texts += repr(caught.value), repr(vars(caught.value)), repr(client.traffic)
            texts.append(re.sub("0x[0-9a-f]+", "", repr(client)))
        logged = [each.getMessage() for each in caplog.records if not each.name.startswith("grpc")]
        stored = {file.name: file.read_bytes() for file in cache.rglob("*") if file.is_file()}
        return texts, logged, capfd.readouterr(), stored

    assert traces("big.bin", 7) == traces("docs.txt", 301)


def test_the_command_does_not_say_where_it_read(shared):
    words = "get", *flags(shared.addresses), "--scheme=compact", "--length=9", "--offset"
    pcbr(*words, 0)  # fills the cache, so that neither of the two reports tables
    first, second = (pcbr(*words, offset) for offset in (0, 54_321))
    assert first.returncode == 0 and first.stderr == second.stderr
