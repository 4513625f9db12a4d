"""The examples and Chromium, unmodified: the same result as on the local file, for a small part."""

import io
import random
import select
import shutil
import socket
import subprocess
import sys
import zipfile
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import pyarrow
import pytest
from pmtiles.tile import zxy_to_tileid
from pyarrow import csv, parquet
from support.datasets import samples
from support.network.link import Link
from support.network.relay import Relay
from support.processes.chromium import chromium, picture_after_playing
from support.processes.running import ROOT, Listener, Servers, eventually, flags, write_folder

from pcbr.services.datasets.pack import pack

EXAMPLES = ROOT / "examples"


def write_files(folder):
    video = "-f lavfi -i testsrc2=size=320x180:rate=10:duration=600 -c:v libx264 -preset ultrafast"
    rate = "-g 10 -b:v 2M -maxrate 2M -bufsize 2M -x264-params nal-hrd=cbr:filler=1"
    command = f"ffmpeg -nostdin -loglevel error {video} {rate} -pix_fmt yuv420p".split()
    subprocess.run([*command, folder / "film.mp4"], check=True)
    with zipfile.ZipFile(folder / "archive.zip", "w") as archive:
        for number in range(300):
            archive.writestr(f"member {number}", random.Random(number).randbytes(100_000))
    values = np.random.default_rng(0).integers(0, 1 << 62, 3_000_000)
    parquet.write_table(pyarrow.table({"value": values}), folder / "table.parquet", 20_000)
    samples.write_database(folder / "items.db", 20_000)
    samples.write_map(folder / "map.pmtiles", 5)
    (folder / "page.html").write_text("<title>inert</title><script>document.title='ran'</script>")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    (files := folder / "files").mkdir()
    write_files(files)
    pack(files, folder / "dataset")
    with ExitStack() as stack:
        real = stack.enter_context(Servers(folder / "dataset", 2))
        relays = [stack.enter_context(Relay(address)) for address in real.addresses]
        servers = [relay.address for relay in relays]
        options = *flags(servers), "--listen=127.0.0.1:0", "--window=adaptive"
        gateway = stack.enter_context(Listener("gateway", *options))
        url = f"http://{gateway.address}"
        yield SimpleNamespace(files=files, relays=relays, servers=servers, url=url)
    shutil.rmtree(folder)


@contextmanager
def small_part(site, name, share=0.3):
    """Both servers' answers together stay under a share of the file."""
    eventually(lambda: not any(relay.uncounted for relay in site.relays))  # an earlier read-ahead
    before = sum(relay.answer_bytes for relay in site.relays)
    yield
    downloaded = sum(relay.answer_bytes for relay in site.relays) - before
    print(f"{name}: {downloaded:,} of {(site.files / name).stat().st_size:,} bytes")
    assert 0 < downloaded < (site.files / name).stat().st_size * share


def example(name, *words):
    launcher = [sys.executable] if name.endswith(".py") else []
    return subprocess.check_output([*launcher, EXAMPLES / name, *map(str, words)])


def test_curl(site):
    with small_part(site, "archive.zip"):
        got = example("curl_range.sh", f"{site.url}/archive.zip", "20000000-20099999")
    assert got == (site.files / "archive.zip").read_bytes()[20_000_000:20_100_000]


def test_ffmpeg(site, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    example("video_frame.sh", site.files / "film.mp4", 433.3, tmp_path / "local.png")
    with small_part(site, "film.mp4"):
        example("video_frame.sh", f"{site.url}/film.mp4", 433.3, tmp_path / "private.png")
    assert (tmp_path / "private.png").read_bytes() == (tmp_path / "local.png").read_bytes()


def test_zipfile(site):
    with small_part(site, "archive.zip"):
        got = example("zip_member.py", "archive.zip", "member 123", *site.servers)
    assert got == random.Random(123).randbytes(100_000)


def test_pyarrow(site):
    with small_part(site, "table.parquet"):
        got = example("parquet_row_group.py", "table.parquet", 77, *site.servers)
    local = parquet.ParquetFile(site.files / "table.parquet").read_row_group(77)
    assert csv.read_csv(io.BytesIO(got)) == local


def test_sqlite(site):
    query = "select id, name from item where id in (7, 12345) order by name"
    with small_part(site, "items.db", 0.1):
        got = example("sqlite_query.py", "items.db", query, *site.servers)
    assert got == b"12345\titem 12345\n7\titem 7\n"


def test_pmtiles(site):
    with small_part(site, "map.pmtiles", 0.1):
        got = example("map_tile.py", "map.pmtiles", "5/17/11", *site.servers)
    assert got == samples.tile(zxy_to_tileid(5, 17, 11))


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def play_and_seek(browser, url):
    with browser.new_page() as page:
        page.goto(url)
        return picture_after_playing(page, 250)


def test_chromium_plays_and_seeks(site, browser, enter):
    """Unless paced, its socket's buffer alone may grow to take 32 MiB that it never plays."""
    paced = enter(Link(site.url.removeprefix("http://"), down=2_500_000))
    with small_part(site, "film.mp4", 0.6):  # it buffers ahead at three places
        private = play_and_seek(browser, f"http://{paced.address}/film.mp4")
    assert len(private) > 5000, "a blank picture is smaller"
    assert private == play_and_seek(browser, (site.files / "film.mp4").as_uri())


def test_chromium_runs_no_dataset_script_and_other_pages_are_refused(site, browser):
    with browser.new_page() as page:
        page.goto(f"{site.url}/page.html")
        assert page.title() == "inert"
        page.goto((site.files / "page.html").as_uri())
        assert page.title() == "ran"
        with page.expect_response(f"{site.url}/film.mp4") as probe:
            page.evaluate(f"fetch('{site.url}/film.mp4', {{mode: 'no-cors'}}).catch(() => 0)")
        assert probe.value.status == 403


def test_chromium_shows_a_site_and_calls_no_other(tmp_path, browser, enter):
    other = enter(socket.create_server(("127.0.0.1", 0)))
    away = f"127.0.0.1:{other.getsockname()[1]}"
    pages = {
        "latin.html": '<meta charset="iso-8859-1"><title>café</title>'.encode("latin-1"),
        "plain.html": "<title>café</title>".encode(),
        "old/moved.html": b'<meta http-equiv="refresh" content="0; URL=../plain.html">',
        "link.html": b'<a href="script.html" target="_blank">go</a>',
        "script.html": b"<title>inert</title><script>document.title='ran'</script>",
    }
    targets = [f"http://{away}/", f"//{away}/", f"/\\{away}/"]
    for number, target in enumerate(targets):
        html = f'<meta http-equiv="refresh" content="0;url={target}"><img src="http://{away}/">'
        pages[f"away{number}.html"] = html.encode()
    pack(write_folder(tmp_path / "site", pages), tmp_path / "dataset")
    servers = enter(Servers(tmp_path / "dataset", 2))
    gateway = enter(Listener("gateway", *flags(servers.addresses), "--listen=127.0.0.1:0"))
    url = f"http://{gateway.address}"
    with browser.new_page() as page:
        for name in "latin.html", "plain.html":
            page.goto(f"{url}/{name}")
            assert page.title() == "café"
        page.goto(f"{url}/old/moved.html", wait_until="commit")
        page.wait_for_url(f"{url}/plain.html")
        page.goto(f"{url}/link.html")
        with page.context.expect_page() as opened:
            page.click("a")
        opened.value.wait_for_url(f"{url}/script.html")
        assert opened.value.title() == "inert"
        for number in range(len(targets)):
            page.goto(f"{url}/away{number}.html", wait_until="commit")
            page.wait_for_timeout(300)
    assert not select.select([other], [], [], 0)[0], "the browser connected to the other site"
