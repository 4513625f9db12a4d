"""A setting takes effect or is refused: when blank, after a chdir, in a pickle, and in fsspec."""

import asyncio
import pickle
import shutil
from pathlib import Path

import fsspec
import pytest
from support.network.certificates import issue
from support.network.relay import Relay
from support.processes import running
from support.processes.running import fails, flags

from pcbr.client import AsyncClient, Client, DatasetError, Server, ServerError, UsageError
from pcbr.client.settings import resolve

OTHER_ID = "ab" * 32
blanks = pytest.mark.parametrize("blank", ["", " \t"])


@pytest.fixture(scope="module")
def secure(shared, tmp_path_factory):
    """The files and the address of a TLS server that asks for the client's certificate."""
    folder = tmp_path_factory.mktemp("tls")
    files = issue(folder / "true")
    files.stranger = issue(folder / "stranger")
    tls = "--tls-cert", files.cert, "--tls-key", files.key, "--tls-client-ca", files.ca
    with running.Server(shared.dataset, *tls) as server:
        files.address = server.address
        yield files


def write_config(path, addresses, *lines):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([f"servers = {addresses}", *lines]))
    return path


def copied(value):
    return pickle.loads(pickle.dumps(value))


@blanks
@pytest.mark.parametrize("key", ["tls", "ca", "pin", "cert", "key", "name"])
def test_a_blank_setting_of_a_server_is_refused(shared, tmp_path, key, blank):
    config = tmp_path / "pcbr.toml"
    config.write_text(f'[[servers]]\naddress = "{shared.addresses[0]}"\n{key} = "{blank}"')
    ways = [lambda: Server(shared.addresses[0], **{key: blank}), lambda: Client.from_config(config)]
    if key != "name":
        ways += [
            lambda: Client.from_config(servers=shared.addresses, **{key: blank}),
            lambda: Client.from_config(servers=shared.addresses, **{key: [None, None, blank]}),
        ]
    for way in ways:
        with pytest.raises(UsageError, match=f"{key} .*is empty"):
            way()


@pytest.mark.parametrize("value", [[], False, 0, b""], ids=repr)
def test_no_false_value_passes_for_a_pin(shared, value):
    with pytest.raises(UsageError, match="pin"):
        Client.from_config(servers=shared.addresses, pin=value)


@blanks
def test_a_blank_config_or_dataset_is_refused(shared, tmp_path, blank):
    servers = shared.addresses
    config = write_config(tmp_path / "pcbr.toml", servers, f'dataset = "{blank}"')
    for way, complaint in [
        (lambda: Client.from_config(blank, servers=servers), "config is empty"),
        (lambda: fsspec.filesystem("pcbr", config=blank, servers=servers), "config is empty"),
        (lambda: Client.from_config(config), "dataset is empty"),
        (lambda: Client.from_config(servers=servers, dataset=blank), "a dataset id is"),
        (lambda: fsspec.filesystem("pcbr", servers=servers, dataset=blank), "a dataset id is"),
    ]:
        with pytest.raises(UsageError, match=complaint):
            way()


@pytest.mark.parametrize("flag", ["--server", "--config", "--dataset", "--ca", "--pin", "--cert"])
def test_a_blank_flag_is_refused(shared, flag):
    assert flag.removeprefix("--") in fails("info", *flags(shared.addresses), flag, " ")


@pytest.mark.parametrize("name", ["CONFIG", "DATASET", "TLS", "CERT", "KEY"])
def test_an_empty_variable_is_ignored_with_a_warning(shared, monkeypatch, caplog, name):
    monkeypatch.setenv(f"PCBR_{name}", "")
    Client.from_config(servers=shared.addresses, environment=True).close()
    assert f"PCBR_{name} is empty" in caplog.text


def test_an_override_that_says_nothing_leaves_the_trust_in_the_file(tmp_path):
    addresses = "127.0.0.1:1", "127.0.0.1:2"
    entries = (f'[[servers]]\naddress = "{each}"\ntls = true\npin = "a"\n' for each in addresses)
    config = tmp_path / "pcbr.toml"
    config.write_text("".join(entries))
    expected = [Server(each, tls=True, pin=tmp_path / "a") for each in addresses]
    for overrides in (
        {"pin": [None, None]},
        {"tls": [False, False]},
        {"servers": [Server(each) for each in addresses]},
    ):
        assert resolve(config, False, overrides)["servers"] == expected


@pytest.mark.parametrize("prefix", ["", "~/"])
def test_paths_outlast_a_chdir_and_a_pickle(shared, secure, enter, monkeypatch, prefix):
    def move_to(folder):
        monkeypatch.chdir(folder)
        monkeypatch.setenv("HOME", str(folder))

    move_to(secure.cert.parent)
    files = {
        "pin": f"{prefix}cert.pem",
        "cert": Path(f"{prefix}cert.pem"),
        "key": f"{prefix}key.pem",
    }
    servers = [Server(secure.address, name="localhost", **files), shared.addresses[0]]
    move_to(secure.stranger.cert.parent)
    client = enter(Client(servers))
    assert enter(copied(client)).read(0, 9) == shared.data[:9]
    filesystem = fsspec.filesystem("pcbr", servers=servers)
    assert copied(filesystem).cat_file("data.bin", 0, 9) == shared.data[:9]
    assert copied(filesystem.open("data.bin")).read(9) == shared.data[:9]


def test_fsspec_follows_the_config_file_and_not_its_name(shared, tmp_path, monkeypatch):
    def filesystem():
        return fsspec.filesystem("pcbr", config="pcbr.toml")

    config = write_config(tmp_path / "here/pcbr.toml", shared.addresses)
    write_config(tmp_path / "there/pcbr.toml", shared.addresses, f'dataset = "{OTHER_ID}"')
    monkeypatch.chdir(config.parent)
    assert filesystem() is filesystem()
    assert fsspec.AbstractFileSystem.from_json(filesystem().to_json()) is filesystem()
    monkeypatch.chdir(tmp_path / "there")
    with pytest.raises(DatasetError, match="does not serve"):
        filesystem()
    monkeypatch.chdir(config.parent)
    shutil.copy(tmp_path / "there/pcbr.toml", config)
    with pytest.raises(DatasetError, match="does not serve"):
        filesystem()


def test_fsspec_follows_what_a_certificate_file_holds(shared, secure, tmp_path):
    pin = shutil.copy(secure.cert, tmp_path / "pin.pem")
    server = Server(secure.address, pin=pin, cert=secure.cert, key=secure.key)
    fsspec.filesystem("pcbr", servers=[server, shared.addresses[0]])
    shutil.copy(secure.stranger.cert, pin)
    with pytest.raises(ServerError, match="not trusted"):
        fsspec.filesystem("pcbr", servers=[server, shared.addresses[0]])


def test_a_pickled_filesystem_takes_nothing_from_the_environment(shared, tmp_path, monkeypatch):
    filesystem = fsspec.filesystem("pcbr", servers=shared.addresses)
    file = filesystem.open("data.bin")
    config = write_config(tmp_path / "pcbr.toml", [], 'window = "adaptive"')
    monkeypatch.setenv("PCBR_CONFIG", str(config))
    assert fsspec.filesystem("pcbr", servers=shared.addresses).open("data.bin").blocksize == 1001
    assert copied(filesystem).open("data.bin").blocksize == file.blocksize > 1001
    assert copied(file)._view.windows.sizes == (file.blocksize,)


@pytest.mark.parametrize(
    "method", ["open", "cat", "cat_file", "read_bytes", "read_text", "info", "exists", "ls", "glob"]
)
def test_a_setting_for_one_call_is_refused(shared, method):
    call = getattr(fsspec.filesystem("pcbr", servers=shared.addresses), method)
    for key, value in {"dataset": OTHER_ID, "window": 9, "scheme": "shares", "pin": "a"}.items():
        with pytest.raises(UsageError, match=f"'{key}' cannot be set for one call"):
            call("data.bin", **{key: value})


def test_a_read_takes_hints_for_other_filesystems_but_no_misspelt_setting(shared, tmp_path):
    options = {"servers": shared.addresses, "dataset": shared.id}
    filesystem = fsspec.filesystem("pcbr", **options)
    for read in (
        lambda **more: filesystem.open("data.bin", **more),
        lambda **more: filesystem.cat(["data.bin"], **more),
        lambda **more: filesystem.cat_ranges(["data.bin"], 0, 9, **more),
        lambda **more: filesystem.get("data.bin", str(tmp_path / "copy"), **more),
    ):
        read(**options, window=None, batch_size=5, version_id="1", schema="hint")
        with pytest.raises(UsageError, match="'dataset' cannot be set for one call"):
            read(datset=OTHER_ID)
    with pytest.raises(UsageError, match="no option 'pin'"):
        fsspec.open("pcbr://data.bin", pin="a.pem", **options)


def test_a_scheme_may_be_in_capitals(shared, enter, tmp_path):
    relay = enter(Relay(shared.addresses[0]))
    servers = [relay.address, *shared.addresses[1:]]
    config = write_config(tmp_path / "pcbr.toml", servers, 'scheme = "SHARES"')
    enter(Client(servers, " Shares ")).read(0, 9)
    enter(Client.from_config(config)).read(0, 9)
    fsspec.filesystem("pcbr", servers=servers, scheme="SHARES").cat_file("data.bin", 0, 9)
    assert {query.subpackets for request in relay.requests for query in request.queries} == {1}


@pytest.mark.parametrize("make", [AsyncClient, AsyncClient.from_config], ids=["new", "from_config"])
def test_an_async_client_keeps_its_scheme_and_its_dataset(shared, enter, make):
    relay = enter(Relay(shared.addresses[0]))

    async def read(**options):
        async with make(servers=[relay.address, *shared.addresses[1:]], **options) as client:
            return await client.read(0, 9)

    assert asyncio.run(read(scheme="shares")) == shared.data[:9]
    assert {query.subpackets for request in relay.requests for query in request.queries} == {1}
    with pytest.raises(DatasetError, match="does not serve"):
        asyncio.run(read(dataset=OTHER_ID))


@pytest.mark.parametrize("liar", range(2))
def test_an_unpinned_client_takes_neither_of_two_summaries(shared, enter, liar):
    def with_another_summary(description, context):
        summary = description.datasets[0].summary
        description.datasets[0].summary = summary[:-1] + bytes([summary[-1] ^ 1])
        return description

    addresses = shared.addresses[:2]
    honest = enter(Client(addresses))
    assert honest._retriever.summary
    addresses[liar] = enter(Relay(addresses[liar], description=with_another_summary)).address
    client = enter(Client(addresses))
    assert client._retriever.summary is None
    assert client.long_id() == honest.long_id()


def test_an_async_client_reads_the_config_file_that_was_meant(shared, tmp_path, monkeypatch):
    async def connect(client):
        async with client:
            return client.info.id

    for folder, pinned in ("meant", OTHER_ID), ("other", shared.id):
        (tmp_path / folder).mkdir()
        settings = f'servers = {shared.addresses}\ndataset = "{pinned}"'
        (tmp_path / folder / "pcbr.toml").write_text(settings)
    monkeypatch.chdir(tmp_path / "meant")
    client = AsyncClient.from_config("pcbr.toml")
    monkeypatch.chdir(tmp_path / "other")
    with pytest.raises(DatasetError, match="does not serve"):
        asyncio.run(connect(client))
