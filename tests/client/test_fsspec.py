"""pcbr:// through fsspec, by fsspec's own tests of `get` and beside its local filesystem."""

import pickle
import signal

import fsspec
import pytest
from fsspec.tests import abstract
from support.datasets.awkward import BIG, FILES, WINDOW
from support.network.relay import Relay
from support.processes.running import Listener, Servers, eventually, flags, http_get, write_folder

from pcbr.client import DatasetError, ServerError, UsageError
from pcbr.client.network.failures import GoneError
from pcbr.services.datasets.pack import pack

SCENARIOS = (
    "bulk_operations_scenario_0",
    "glob_edge_cases_files",
    "dir_and_file_with_same_name_prefix",
    "10_files_with_hashed_names",
)


@pytest.fixture(scope="module")
def scenario_servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenarios")
    local = fsspec.filesystem("file", auto_mkdir=True)
    for name in SCENARIOS:
        build = getattr(abstract.AbstractFixtures(), f"_{name}")
        build(local, lambda *parts: "/".join(parts), f"{folder}/in/{name}")
    pack(folder / "in", folder / "dataset")
    with Servers(folder / "dataset", 2) as servers:
        yield servers


def packed(name):
    return pytest.fixture(lambda self: f"{name}/source", name=f"fs_{name}")


class TestGet(abstract.AbstractGetTests, abstract.AbstractFixtures):
    fs_bulk_operations_scenario_0 = packed(SCENARIOS[0])
    fs_glob_edge_cases_files = packed(SCENARIOS[1])
    fs_dir_and_file_with_same_name_prefix = packed(SCENARIOS[2])
    fs_10_files_with_hashed_names = packed(SCENARIOS[3])
    test_get_directory_recursive = None  # it writes to the filesystem

    @pytest.fixture
    def fs(self, scenario_servers):
        return fsspec.filesystem("pcbr", servers=scenario_servers.addresses)


@pytest.fixture
def fs(folder_servers):
    return fsspec.filesystem("pcbr", servers=folder_servers.addresses, window=WINDOW)


def test_listing_matches_the_local_filesystem(fs, folder_servers):
    local = fsspec.filesystem("dir", path=str(folder_servers.dataset.with_name("files")))
    assert fs.find("/") == sorted(FILES) and fs.du("") == sum(map(len, FILES.values()))
    for path in "", "docs", "docs/deep/", "docs.txt":
        assert sorted(fs.ls(path, detail=False)) == sorted(local.ls(path, detail=False))
        assert fs.info(path)["type"] == local.info(path)["type"]
    assert fs.glob("pcbr://**/*.txt") == local.glob("**/*.txt")
    assert not fs.exists("doc") and fs.ukey("empty") != fs.ukey("big.bin")
    assert fs.modified("empty").year == 1970
    for call in fs.ls, fs.info, fs.open, fs.cat_file, fs.size:
        with pytest.raises(FileNotFoundError):
            call("missing")
    with pytest.raises(IsADirectoryError):
        fs.cat_file("docs")


def test_ranges_are_slices(fs):
    edges = [None, 0, 1, -1, 999, 1000, 1001, -1000, len(BIG), len(BIG) + 1, -len(BIG) - 1]
    for name in "big.bin", "empty":
        for start in edges:
            for end in edges:
                assert fs.cat_file(name, start, end) == FILES[name][start:end]


def test_several_ranges_go_out_as_one_batch(folder_servers, enter):
    relay = enter(Relay(folder_servers.addresses[0]))
    fs = fsspec.filesystem("pcbr", servers=[relay.address, folder_servers.addresses[1]], window=999)
    *found, missing = fs.cat_ranges(["big.bin", "big.bin", "docs.txt", "no"], [5, -3, 0, 0], None)
    assert found == [BIG[5:], BIG[-3:], FILES["docs.txt"]]
    assert isinstance(missing, FileNotFoundError) and len(relay.requests) == 1
    with pytest.raises(FileNotFoundError):
        fs.cat_ranges(["no"], 0, 1, on_error="raise")


def test_urls_text_pickling_and_the_environment(fs, folder_servers, monkeypatch):
    monkeypatch.setenv("PCBR_SERVERS", ",".join(folder_servers.addresses))
    with fsspec.open("pcbr://docs/caf\u00e9.txt", "rt") as file:
        assert file.read() == "composed"
    with fs.open("big.bin") as file:
        assert file.readline() == BIG[: BIG.index(b"\n") + 1]
        file.seek(-5, 2)
        assert pickle.loads(pickle.dumps(file)).read() == file.read(99) == BIG[-5:]
    with pytest.raises(UsageError, match="no option 'datset'"):
        fsspec.filesystem("pcbr", datset="ab")


def test_reads_are_not_logged(fs, caplog):
    with caplog.at_level("DEBUG"), fs.open("big.bin") as file:
        assert file.read(77) == BIG[:77]
    assert "big.bin" not in caplog.text


def test_nothing_can_be_written(fs):
    for call in fs.touch, fs.mkdir, fs.rm, lambda p: fs.pipe(p, b""), lambda p: fs.cp(p, "b"):
        with pytest.raises(PermissionError, match="read-only"):
            call("empty")


def test_an_empty_file_is_fetched_like_any_other(folder_servers, enter):
    relay = enter(Relay(folder_servers.addresses[0]))
    servers = [relay.address, folder_servers.addresses[1]]
    with fsspec.open("pcbr://empty", servers=servers) as file:
        assert file.read() == b"" and len(relay.requests) == 1


def test_the_environment_sets_the_dataset_and_the_scheme_too(shared, enter, monkeypatch):
    relay = enter(Relay(shared.addresses[0]))
    monkeypatch.setenv("PCBR_SERVERS", ",".join([relay.address, *shared.addresses[1:]]))
    for scheme, subpackets in ("compact", 2), ("shares", 1):
        monkeypatch.setenv("PCBR_SCHEME", scheme)
        assert fsspec.filesystem("pcbr").cat_file("data.bin", 0, 9) == shared.data[:9]
        assert relay.requests[-1].queries[0].subpackets == subpackets
    monkeypatch.setenv("PCBR_DATASET", "ab" * 32)
    with pytest.raises(DatasetError, match="does not serve"):
        fsspec.filesystem("pcbr")


def test_a_pickle_keeps_its_version_and_refresh_moves_on(tmp_path, enter):
    def publish(content):
        pack(write_folder(tmp_path / "in", {"f": content}), tmp_path / "out", replace=True)

    def upgrade(content):
        publish(content)
        loaded = [server.log.count("serving dataset") for server in servers]
        for server, before in zip(servers, loaded, strict=True):
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda s=server, n=before: s.log.count("serving dataset") > n)

    publish(b"old-old")
    servers = enter(Servers(tmp_path / "out", 2))
    fs, stale = (fsspec.filesystem("pcbr", servers=servers.addresses, timeout=t) for t in (8, 9))
    gateway = enter(Listener("gateway", "--listen=127.0.0.1:0", *flags(servers.addresses)))
    file = fs.open("f")
    assert gateway.address
    upgrade(b"NEW-NEW-and-longer")
    assert pickle.loads(pickle.dumps(fs)).cat("f") == b"old-old"
    fs.refresh()
    assert fs.cat("f") == pickle.loads(pickle.dumps(fs)).cat("f") == b"NEW-NEW-and-longer"
    assert pickle.loads(pickle.dumps(file)).read() == b"old-old"
    upgrade(b"newest")
    with pytest.raises(DatasetError, match=r"call refresh\(\)"):
        stale.cat("f")
    assert http_get(f"http://{gateway.address}/f") == 502 and "SIGHUP" in gateway.log


def test_a_server_that_is_down_is_an_error_and_no_missing_file(
    shared, enter, tmp_path, monkeypatch
):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    relay = Relay(shared.addresses[0])
    with relay:
        fs = fsspec.filesystem("pcbr", servers=[relay.address, shared.addresses[1]])
    for call in fs.exists, fs.isfile, fs.isdir, fs.lexists, fs.cat:
        with pytest.raises(ServerError):
            call("data.bin")
    assert [type(each) for each in fs.cat_ranges(["data.bin"] * 2, 0, 9)] == [GoneError] * 2


def test_what_fsspecs_callers_pass(folder_servers, fs):
    options = {"asynchronous": True, "cache_type": "readahead", "default_block_size": 99}
    file = fsspec.filesystem("pcbr", servers=folder_servers.addresses, **options).open("big.bin")
    assert file.read(5) == BIG[:5] and (file.cache.name, file.blocksize) == ("readahead", 99)
    assert fs.cat(["empty", "no"], on_error="omit") == {"empty": b""}
    assert (
        fs.sizes(["big.bin", "docs"]) == [len(BIG), 0] and fs.isdir("docs") and fs.isfile("empty")
    )
