"""The TypeScript package in headless browsers, against real servers behind recording hosts."""

import hashlib
import json
import random
import re
import struct
import subprocess
import threading
import time
import zlib
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from playwright.sync_api import Error
from support.processes.chromium import PACKAGE, Host, chromium, picture_after_playing
from support.processes.firefox import IDLE_SECONDS, firefox
from support.processes.running import ROOT, Server, Servers, eventually, write_folder

from pcbr.client import Client
from pcbr.client.gateway import server as gateway
from pcbr.services.datasets.pack import pack
from pcbr.v1 import pcbr_pb2 as pb


def picture(seed):
    """Return a PNG of 11 kB, which is 104 by 104 pixels of grey noise."""
    noise = random.Random(seed)
    rows = b"".join(b"\0" + noise.randbytes(104) for _ in range(104))
    header = struct.pack(">IIBBBBB", 104, 104, 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n"
    for chunk in b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND":
        png += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png


FILES = {
    "big.bin": random.Random(1).randbytes(3_000_000),
    "café menu/50% #1?.txt": "soupe à l'oignon".encode(),
    "empty": b"",
    "latin.xml": '<?xml version="1.0" encoding="ISO-8859-1"?><p>café</p>'.encode("latin-1"),
    **{f"pictures/{n}.png": picture(n) for n in range(50)},
    **{f"sized/{size}": random.Random(size).randbytes(size) for size in (108_000, 755_000)},
    "evil.html": b"<script>top.ran = true</script>",
    "evil.js": b"self.ran = true",
    "evil.svg": b'<svg xmlns="http://www.w3.org/2000/svg" onload="top.ran = true"/>',
    **{f"tiles/{n}.bin": random.Random(n).randbytes(n) for n in range(2000)},
    # The index must outweigh a few look-ups, whose pages' size varies with the dataset's id.
    **{f"unread/{n:0200}": b"" for n in range(1000)},
}
BIG = FILES["big.bin"]
HELPERS = """async () => {
  self.pcbr = await import("/pcbr.js");
  self.digest = async (bytes) => Array.from(
    new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)),
    (byte) => byte.toString(16).padStart(2, "0"),
  ).join("");
}"""


def digest(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def firefox_page():
    with firefox() as page:
        yield page


# Tests run in Chromium. Those in which a browser can differ run in Firefox too.
in_both = pytest.mark.parametrize("tab", ["chromium", "firefox"], indirect=True)
in_firefox = pytest.mark.parametrize("tab", ["firefox"], indirect=True)


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    film = write_folder(folder / "files", FILES) / "film.mp4"
    video = "-f lavfi -i testsrc2=size=320x180:rate=10:duration=400 -c:v libx264 -preset ultrafast"
    rate = "-g 10 -b:v 2M -maxrate 2M -bufsize 2M -x264-params nal-hrd=cbr:filler=1"
    command = f"ffmpeg -nostdin -loglevel error {video} {rate} -pix_fmt yuv420p"
    subprocess.run([*command.split(), film], check=True)
    (film.parent / "show").mkdir()
    segments = "-t 4 -c copy -f hls -hls_time 1 -hls_playlist_type vod show/list.m3u8"
    command = f"ffmpeg -nostdin -loglevel error -i film.mp4 {segments}"
    subprocess.run(command.split(), check=True, cwd=film.parent)
    pack(folder / "files", folder / "dataset")
    with Servers(folder / "dataset", 2, "--web=127.0.0.1:0") as servers:
        with Client(servers.addresses) as client:
            servers.long_id, servers.film = client.long_id(), film
        yield servers


@pytest.fixture
def tab(request, servers, enter):
    """A page on a host of its own, and a host in front of each server."""
    site, relays = enter(Host()), [enter(Host(server.web)) for server in servers]
    is_firefox = getattr(request, "param", None) == "firefox"
    if is_firefox:
        page = request.getfixturevalue("firefox_page")
    else:
        page = enter(request.getfixturevalue("browser").new_context()).new_page()
    urls = [relay.url for relay in relays]

    def run(code, **given):
        given["servers"] = given.get("servers", urls)
        return page.evaluate(f"async ({{{', '.join(given)}}}) => {{ {code} }}", given)

    def visit(host):
        page.goto(host.url)
        page.evaluate(HELPERS)

    def work(**options):
        site.files["/worker.js"] = (
            'import { answerPrivately } from "/pcbr.js";'
            f"answerPrivately({json.dumps(urls)}, {json.dumps(options)});"
        )
        run('self.url = await pcbr.privateUrls("/worker.js")')

    def fetch(name, range=None, method="GET"):
        code = """const headers = range ? { range: `bytes=${range}` } : {};
            const reply = await fetch(url(name), { headers, method });
            const body = await reply.arrayBuffer();
            return { status: reply.status, headers: Object.fromEntries(reply.headers),
              digest: await digest(body), text: new TextDecoder().decode(body.slice(0, 300)) }"""
        return SimpleNamespace(**run(code, name=name, range=range, method=method))

    def stop_worker():
        if is_firefox:
            run("for (let timer = setTimeout(() => {}); timer > 0; timer--) clearInterval(timer)")
            time.sleep(IDLE_SECONDS + 1)
        else:
            session = page.context.new_cdp_session(page)
            session.send("ServiceWorker.enable")
            session.send("ServiceWorker.stopAllWorkers")

    visit(site)
    return SimpleNamespace(
        stop_worker=stop_worker,
        page=page,
        site=site,
        relays=relays,
        run=run,
        visit=visit,
        work=work,
        fetch=fetch,
    )


def bundled(source):
    words = PACKAGE / "node_modules/.bin/esbuild", "--bundle", "--format=esm", "--log-level=error"
    return subprocess.check_output(words, input=source, text=True, cwd=PACKAGE)


def blocks(relay):
    """The length of each block of messages that the server was asked for."""
    requests = [pb.RetrieveRequest.FromString(body[5:]) for body in relay.retrievals]
    return [q.selection.block_length for each in requests for q in each.queries if not q.array]


def flip_a_byte(status, headers, body):
    return status, headers, body[:99] + bytes([body[99] ^ 1]) + body[100:]


@in_both
def test_the_vectors(tab):
    tab.site.files["/checks.js"] = bundled('export { checks } from "./test/vectors.ts"')
    code = """const all = await (await import("/checks.js")).checks(JSON.parse(text));
        for (const check of all.values()) await check();
        return [...all.keys()]"""
    names = tab.run(code, text=(ROOT / "proto/vectors.json").read_text())
    assert {"retrieval", "batch", "bad answer", "look-up"} <= {n.split(":")[0] for n in names}


def test_the_stock_connect_web_client(tab, servers):
    tab.site.files["/stock.js"] = bundled(
        'export { createClient } from "@connectrpc/connect";'
        'export { createConnectTransport } from "@connectrpc/connect-web";'
        'export { ReplicaService } from "./dist/gen/pcbr/v1/pcbr_pb.js";'
    )
    code = """const stock = await import("/stock.js");
        const transport = stock.createConnectTransport({ baseUrl, useBinaryFormat });
        const client = stock.createClient(stock.ReplicaService, transport);
        const { manifest } = (await client.describe({}, { timeoutMs: 30000 })).datasets[0];
        const datasetId = new Uint8Array(await crypto.subtle.digest("SHA-256", manifest));
        const { data_bytes } = JSON.parse(new TextDecoder().decode(manifest));
        const digits = new Uint8Array(Math.ceil(data_bytes / 4096 / 8)).fill(255, 0, 80);
        const matrix = { case: "selection", value: { blockLength: 640, digits } };
        const ask = async (datasetId) => {
          const pieces = [];
          const request = { datasetId, queries: [{ subpackets: 1, matrix }] };
          for await (const { answers } of client.retrieve(request)) pieces.push(...answers);
          return digest(await new Blob(pieces.map(({ data }) => data)).arrayBuffer());
        };
        return [await ask(datasetId), await ask(new Uint8Array(32)).catch(({ code }) => code)]"""
    for binary in True, False:
        got = tab.run(code, baseUrl=servers[0].web, useBinaryFormat=binary)
        assert got == [digest(BIG[: 640 * 4096]), 5], "5 is not_found"


def test_right_bytes_by_range_by_name_and_in_a_batch_without_the_tables(tab, servers):
    tab.run(
        "self.client = await pcbr.Client.connect(servers, { dataset })", dataset=servers.long_id
    )
    assert tab.run("return digest(await client.read(4000, 70000))") == digest(BIG[4000:74000])
    for name in "tiles/1999.bin", "café menu/50% #1?.txt", "empty":
        got = tab.run("return digest(await client.readFile(name, { sizeClass: true }))", name=name)
        assert got == digest(FILES[name])
    assert not any(asked.path.endswith("/GetTable") for asked in tab.relays[0].asked)
    offsets = [n * 9973 for n in range(300)]
    code = "return Promise.all((await client.readMany(offsets, 99)).map(digest))"
    assert tab.run(code, offsets=offsets) == [digest(BIG[at : at + 99]) for at in offsets]
    assert pb.RetrieveRequest.FromString(tab.relays[0].retrievals[-1][5:]).queries[0].buckets.seed
    made_by_ffmpeg = [servers.film, *servers.film.parent.glob("show/*")]
    assert tab.run("return (await client.files()).length") == len(FILES) + len(made_by_ffmpeg)


@in_both
def test_a_lying_server_gives_an_error_and_no_byte(tab):
    tab.work()
    assert tab.fetch("big.bin", "0-9").status == 206
    tab.run("self.client = await pcbr.Client.connect(servers)")
    tab.relays[1].alter = flip_a_byte
    with pytest.raises(Error, match="VerificationError"):
        tab.run("await client.read(0, 10)")
    assert tab.fetch("empty").status == 502, "a lie about the name"
    tab.relays[1].alter = lambda *reply: flip_a_byte(*reply) if len(reply[2]) > 2**19 else reply
    refused = tab.fetch("big.bin", "2900000-2900009")
    assert refused.status == 502 and refused.text.startswith("the answers failed verification")
    with pytest.raises(Error, match=r"TypeError|AbortError"):
        tab.fetch("big.bin")  # whose first window is cached, so only its body can fail
    tab.relays[1].alter = lambda status, headers, body: (status, headers, body[:-7])
    with pytest.raises(Error, match=r"ServerError.*without a status"):
        tab.run("await client.read(0, 10)")


@in_both
def test_no_cookie_or_referrer_is_sent_and_no_redirect_followed(tab):
    own, other = tab.relays
    tab.visit(own)  # where a browser would send the most
    tab.run('document.cookie = "who=me"; self.client = await pcbr.Client.connect(servers)')
    tab.run("await client.read(0, 10)")
    calls = [asked.headers for asked in own.asked + other.asked if asked.method == "POST"]
    assert len(calls) == 4 and not {"cookie", "referer"} & set().union(*calls)
    elsewhere = {"Location": f"{other.url}/pcbr.v1.ReplicaService/Retrieve"}
    own.alter = lambda *reply: (307, elsewhere, b"")
    with pytest.raises(Error, match="ServerError"):
        tab.run("await client.read(0, 10)")
    assert own.retrievals[-1] not in other.retrievals


def test_servers_that_would_not_be_private_are_refused(tab, servers):
    one, other = (relay.url for relay in tab.relays)
    for given, problem in [
        ([f"{one}/north", f"{one}/south"], "one origin"),
        ([one, "http://pcbr.invalid"], "plaintext"),
        ([one, {"address": other, "pin": "-"}], 'unknown key "pin"'),
        ([one, servers[0].web], "the same server"),
    ]:
        assert not tab.relays[0].asked
        with pytest.raises(Error, match=f"UsageError.*{problem}"):
            tab.run("await pcbr.Client.connect(servers)", servers=given)


def test_a_site_that_is_not_admitted_is_told_what_to_check(tab, servers, enter):
    choosy = enter(Server(servers.dataset, "--web=127.0.0.1:0", f"--web-origins={tab.site.url}"))
    given = [choosy.web, servers[0].web]
    tab.run("await pcbr.Client.connect(servers)", servers=given)
    tab.visit(tab.relays[0])
    with pytest.raises(Error, match="admits this site"):
        tab.run("await pcbr.Client.connect(servers)", servers=given)


@pytest.mark.parametrize("window", [65536, "adaptive"])
@in_both
def test_the_worker_answers_ranges_and_the_host_sees_no_name(tab, window):
    tab.work(window=window)
    for name in "big.bin", "café menu/50% #1?.txt", "empty":
        assert tab.fetch(name).digest == digest(FILES[name])
    for typed, start, stop in [("70000-270000", 70000, 270001), ("-5", 2999995, 3000000)]:
        reply = tab.fetch("/big.bin", typed)
        assert (reply.status, reply.digest) == (206, digest(BIG[start:stop]))
        assert reply.headers["content-range"] == f"bytes {start}-{stop - 1}/3000000"
    assert tab.fetch("big.bin", "2999990-").digest == digest(BIG[-10:])
    assert tab.fetch("big.bin", method="HEAD").headers["content-length"] == "3000000"
    assert tab.fetch("big.bin", "3000000-").status == 416
    assert tab.fetch("big.bin", method="PUT").status == 405
    assert [tab.fetch(name).status for name in ("absent", "tiles", "..", "../../x")] == [404] * 4
    assert {a.path for a in tab.site.asked} <= {"/", "/pcbr.js", "/worker.js", "/favicon.ico"}
    assert (set(blocks(tab.relays[0])) == {17}) == (window == 65536)


@pytest.mark.parametrize("window", [65536, "adaptive"])
def test_the_worker_makes_the_same_calls_for_what_is_absent_or_past_the_end(tab, window):
    tab.work(window=window)
    seen = []
    for name in "big.bin", "tiles/9.bin", "empty", "absent", "tiles":
        tab.relays[0].asked.clear()
        tab.fetch(name, "1000-200000")
        tab.page.wait_for_timeout(200)  # for a window that nobody waits for
        seen.append(blocks(tab.relays[0]))
    assert seen[0] and seen == [seen[0]] * 5
    for name in "tiles/8.bin", "also absent":
        tab.relays[0].asked.clear()
        tab.fetch(name, "0-1048575")
        seen.append(blocks(tab.relays[0]))
    windows_in_the_range = 1 if window == "adaptive" else 1048576 // window
    assert len(seen[-1]) == windows_in_the_range
    assert seen[-1] == seen[-2]


def test_fifty_pictures_take_a_few_calls(tab):
    tab.work(window="adaptive")
    code = """return Promise.all(Array.from({ length: 50 }, (_, n) => new Promise((resolve) => {
          const image = document.body.appendChild(new Image());
          image.onload = image.onerror = () => resolve(image.naturalWidth);
          image.src = url(`pictures/${n}.png`);
        })))"""
    assert tab.run(code) == [104] * 50
    assert len(tab.relays[0].retrievals) <= 6


@pytest.mark.parametrize(("size", "most_bytes"), [(108_000, 600_000), (755_000, 2_300_000)])
def test_a_small_file_is_one_call_after_its_look_up_and_then_none(tab, size, most_bytes):
    tab.work(window="adaptive")
    name = f"sized/{size}"
    for _ in range(10):
        assert tab.fetch(name).digest == digest(FILES[name])
    assert len(tab.relays[0].retrievals) == 2
    assert size < sum(relay.answer_bytes for relay in tab.relays) <= most_bytes


def test_a_file_keeps_the_encoding_that_it_declares(tab):
    tab.work()
    reply = tab.fetch("latin.xml")
    assert reply.digest == digest(FILES["latin.xml"])
    assert "charset" not in reply.headers["content-type"]


def test_a_request_that_passes_the_worker_by_tells_the_host_no_name(tab):
    tab.work()
    code = """const add = (tag, options) =>
          document.body.appendChild(Object.assign(document.createElement(tag), options));
        add("embed", { src: url("evil.svg") });
        add("a", { href: url("big.bin"), download: "saved" }).click();
        const status = async (address) => (await fetch(address)).status;
        return [url("empty") === url("empty"), await status(`${url("empty")}&t=9`),
          await status(url("empty").split("#")[0])]"""
    assert tab.run(code) == [True, 200, 400]

    def paths():
        return {asked.path for asked in tab.site.asked if "pcbr-files" in asked.path}

    eventually(lambda: len(paths()) == 2)
    assert all(re.fullmatch("/pcbr-files/[0-9a-f-]{36}", path) for path in paths())


@pytest.mark.parametrize("window", [None, "adaptive"])
def test_a_video_plays_and_seeks_through_the_worker(tab, servers, browser, window):
    tab.work(**({"window": window} if window else {}))
    tab.run('document.body.append(Object.assign(document.createElement("video"), {src: url(n)}))',
            n="film.mp4")  # fmt: skip
    private = picture_after_playing(tab.page, 250)
    with browser.new_page() as page:
        page.goto(servers.film.as_uri())
        assert len(private) > 5000 and private == picture_after_playing(page, 250)
    assert 0 < tab.relays[0].answer_bytes < servers.film.stat().st_size / 2
    assert not any("film" in asked.path for asked in tab.site.asked)


def test_a_datasets_files_cannot_run_and_opening_one_fetches_nothing(tab):
    tab.work()
    code = """const load = (tag, name) => new Promise((onload) => document.body.append(
          Object.assign(document.createElement(tag), { src: url(name), onload, onerror: onload }),
        ));
        await load("script", "evil.js");
        await load("iframe", "evil.html");
        await load("iframe", "evil.svg");
        await import(url("evil.js")).catch(() => {});
        return [self.ran, url("evil.html")]"""
    ran, address = tab.run(code)
    assert not ran and tab.page.context.new_page().goto(address).status == 403
    assert not tab.relays[0].asked
    for_links = " allow-popups allow-top-navigation-by-user-activation"
    policy = gateway._HEADERS["Content-Security-Policy"].replace(for_links, "")
    for name in "evil.html", "evil.js", "evil.svg":
        headers = tab.fetch(name).headers
        assert headers["content-type"] == "application/octet-stream"
        assert headers["content-security-policy"] == policy
        assert (headers["cache-control"], headers["x-content-type-options"]) == (
            "no-store",
            "nosniff",
        )


def test_there_is_no_url_until_the_worker_controls_the_page(tab):
    tab.site.files["/idle.js"] = tab.site.files["/below/worker.js"] = ""
    with pytest.raises(Error, match="cannot control this page"):
        tab.run('await pcbr.privateUrls("/below/worker.js")')
    waited = "new Promise((resolve) => setTimeout(resolve, 1000, 'waiting'))"
    assert tab.run(f'return Promise.race([pcbr.privateUrls("/idle.js"), {waited}])') == "waiting"
    tab.work()
    with tab.page.expect_navigation():  # a forced reload leaves the page without its worker
        tab.page.context.new_cdp_session(tab.page).send("Page.reload", {"ignoreCache": True})
    tab.page.evaluate(HELPERS)
    assert tab.run("return navigator.serviceWorker.controller") is None
    tab.work()
    assert tab.fetch("empty").status == 200
    assert not any("pcbr-files" in asked.path for asked in tab.site.asked)
    tab.run('Object.defineProperty(navigator.serviceWorker, "controller", { value: null })')
    with pytest.raises(Error, match="no longer controls"):
        tab.run('url("empty")')


def slow_down(relay, seconds):
    def delayed(*reply):
        time.sleep(seconds)
        return reply

    relay.alter = delayed


@in_firefox
def test_a_body_outlasts_the_time_for_which_firefox_keeps_a_worker(tab):
    tab.work(window=300_000)
    slow_down(tab.relays[0], (IDLE_SECONDS + 2) / 10)
    code = """const request = Object.assign(new XMLHttpRequest(), { responseType: "arraybuffer" });
        request.open("GET", url("big.bin"));
        await new Promise((onloadend) => Object.assign(request, { onloadend }).send());
        return digest(request.response)"""
    assert tab.run(code) == digest(BIG)


@in_both
def test_an_unread_body_is_not_fetched_and_fails_if_the_worker_stops(tab):
    tab.work(window=2**20)
    tab.run('self.reply = await fetch(url("film.mp4"))')
    time.sleep(1)
    tab.stop_worker()
    assert tab.relays[0].answer_bytes < 8 * 2**20
    with pytest.raises(Error, match=r"TypeError|AbortError"):
        tab.run("await reply.arrayBuffer()")


@in_both
def test_aborted_fetches_retrieve_no_more(tab):
    tab.work(window=65536)
    tab.fetch("empty")
    tab.relays[0].asked.clear()
    aborted = threading.Event()

    def held(*reply):
        aborted.wait(30)
        return reply

    tab.relays[0].alter = held
    tab.run("""self.aborter = new AbortController();
        for (let n = 0; n < 5; n++) fetch(url(`pictures/${n}.png`), aborter).catch(() => {})""")
    eventually(lambda: tab.relays[0].retrievals)
    tab.run("aborter.abort()")
    time.sleep(0.5)
    windows_before = blocks(tab.relays[0])
    aborted.set()
    assert tab.fetch("big.bin", "0-9").digest == digest(BIG[:10])
    assert blocks(tab.relays[0]) == [*windows_before, 17]


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """Servers of two versions of a dataset, whose file is all "a" and then all "b"."""
    with ExitStack() as stack:
        both = []
        for letter in b"a", b"b":
            folder = tmp_path_factory.mktemp("version")
            pack(write_folder(folder / "files", {"file": letter * 100_000}), folder / "dataset")
            both.append(stack.enter_context(Servers(folder / "dataset", 2, "--web=127.0.0.1:0")))
        yield both


def switch_to(tab, servers):
    for relay, server in zip(tab.relays, servers, strict=True):
        relay.upstream = server.web.removeprefix("http://")


def five_bytes(tab, address, start=0, **headers):
    """The text, or the status of a refusal."""
    headers["range"] = f"bytes={start}-{start + 4}"
    code = "const got = await fetch(address, { headers }); return got.ok ? got.text() : got.status"
    return tab.run(code, address=address, headers=headers)


@in_both
def test_a_url_keeps_its_version_when_the_site_pins_another(tab, versions):
    old, new = versions
    switch_to(tab, old)
    tab.work(dataset=old.id)
    address = tab.run('self.firstUrl = url; return url("file")')
    assert five_bytes(tab, address, **{"if-match": f'"other", "{old.id}"'}) == "aaaaa"
    assert five_bytes(tab, address, **{"if-match": f'"{new.id}"'}) == 412
    switch_to(tab, new)
    tab.work(dataset=new.id)
    assert five_bytes(tab, address, 5) == 410
    eventually(lambda: tab.run('return firstUrl("file")') != address)
    assert five_bytes(tab, tab.run('return firstUrl("file")')) == "bbbbb"


@in_both
def test_an_unpinned_worker_moves_on_and_never_back_even_after_a_restart(tab, versions):
    old, new = versions
    switch_to(tab, old)
    tab.work(window=4096)
    address = tab.run('return url("file")')
    assert five_bytes(tab, address) == "aaaaa"
    switch_to(tab, new)
    assert five_bytes(tab, address, 50_000) == 410
    eventually(lambda: tab.run('return url("file")') != address)
    assert five_bytes(tab, tab.run('return url("file")')) == "bbbbb"
    tab.stop_worker()
    assert five_bytes(tab, address) == 410
    switch_to(tab, old)
    tab.work(window=4096)
    refused = tab.fetch("file")
    assert refused.status == 502 and "gone back" in refused.text


def test_stock_hls_js_plays_with_names_in_paths(tab):
    tab.site.files["/hls.js"] = (PACKAGE / "node_modules/hls.js/dist/hls.min.js").read_text()
    tab.work(window="adaptive", namesInPaths=True)
    code = """await import("/hls.js");
        const video = Object.assign(document.createElement("video"), { muted: true });
        const player = new Hls();
        player.loadSource(url("show/list.m3u8"));
        player.attachMedia(document.body.appendChild(video));
        return new Promise((resolve) => {
          player.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && resolve(details));
          video.ontimeupdate = () => video.currentTime > 1.2 && resolve(video.videoWidth);
          video.play();
        })"""
    assert tab.run(code) == 320
    name = "café menu/50% #1?.txt"
    assert tab.fetch(name).digest == digest(FILES[name])
    assert tab.fetch("../../x").status == 404
    own_files = {"/", "/pcbr.js", "/worker.js", "/hls.js", "/favicon.ico"}
    assert {asked.path for asked in tab.site.asked} <= own_files
