"""pcbr gateway, over real HTTP."""

import email
import http.client
import re
import signal
import socket
from urllib.parse import quote

import pytest
from support.datasets.awkward import BIG, FILES, WINDOW
from support.network.relay import Relay, flip, honest
from support.processes.running import (
    Listener,
    Servers,
    eventually,
    fails,
    flags,
    random_dataset,
    write_folder,
)

from pcbr.client import FileInfo
from pcbr.client.gateway import pages
from pcbr.services.datasets.pack import pack

END = len(BIG)


def start(addresses, *options):
    return Listener("gateway", *flags(addresses), "--listen=127.0.0.1:0", *options)


@pytest.fixture(scope="module")
def gateway(folder_servers):
    options = f"--window={WINDOW}", "--allow-origin=https://Friend.test/"
    with start(folder_servers.addresses, *options) as process:
        yield process
        assert process.log.count("\n") == 1 and "--window adaptive" in process.log, (
            "it must not log what is read"
        )


def ask(gateway, path="/big.bin", method="GET", **headers):
    connection = http.client.HTTPConnection(gateway.address, timeout=30)
    try:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def crawl(gateway, path):
    for link in re.findall('href="(.*?)"', ask(gateway, path).body.decode()):
        yield from crawl(gateway, link) if link.endswith("/") else [ask(gateway, link).body]


def test_the_listings_lead_to_every_file(gateway):
    page = ask(gateway, "/").body.decode()
    assert "<b>" not in page and r"&lt;b&gt;&quot;\x1b[2J\x0a&amp;" in page
    assert sorted(crawl(gateway, "/")) == sorted(FILES.values()) and page.count("<li>") == 7
    assert ask(gateway, "/docs/").body.count(b"<li>") == 4
    assert ask(gateway, "//docs").headers["Location"] == "/docs/"
    assert ask(gateway, quote("/docs/cafe\u0301.txt") + "?x=1").body == b"composed"
    for path in "/nothing", "/docs/../big.bin", "/%00", "/big.bin/":
        assert ask(gateway, path).status == 404


def test_a_listing_is_whole_and_leaves_plain_signs_alone():
    page = pages.listing("y=1", [FileInfo(f"y=1/{number}", 0, 1) for number in range(5001)])
    assert page.count("<li>") == 5001 and 'href="/y=1/5000"' in page


def test_a_folders_index_html_and_text_in_utf_8(tmp_path, enter):
    files = {"site/index.html": b"<p>ours", "site/a.txt": "caf\u00e9".encode()}
    pack(write_folder(tmp_path / "in", files), tmp_path / "out")
    gateway = enter(start(enter(Servers(tmp_path / "out", 2)).addresses))
    assert ask(gateway, "/site/").body == b"<p>ours"
    assert ask(gateway, "/site/a.txt").headers["Content-Type"] == "text/plain; charset=utf-8"


@pytest.mark.parametrize("path", ["/big.bin", "/docs/"])
@pytest.mark.parametrize(("header", "status"), [("If-None-Match", 304), ("If-Match", 200)])
def test_repeated_conditions_are_one_list(gateway, path, header, status):
    connection = http.client.HTTPConnection(gateway.address, timeout=30)
    connection.putrequest("GET", path)
    for tag in '"other"', ask(gateway, path).headers["ETag"], '"third"':
        connection.putheader(header, tag)
    connection.endheaders()
    assert connection.getresponse().status == status
    assert ask(gateway, path, If_Match='"other"').status == 412


@pytest.mark.parametrize(
    ("spec", "first", "stop"),
    [
        ("0-0", 0, 1),
        ("999-1000", 999, 1001),
        ("1000-1999", 1000, 2000),
        ("1001-", 1001, END),
        ("-1", END - 1, END),
        (f"-{END + 1}", 0, END),
        (f"{END - 1}-{'9' * 5000}", END - 1, END),
        (f"005-6, ,{END}-", 5, 7),
    ],
    ids=range(8),
)
def test_one_range(gateway, spec, first, stop):
    response = ask(gateway, Range=f"bytes={spec}")
    assert (response.status, response.body) == (206, BIG[first:stop])
    assert response.headers["Content-Range"] == f"bytes {first}-{stop - 1}/{END}"


@pytest.mark.parametrize("spec", [f"{END}-", "5-4", "-0", "", "-", "a-b", "0-1,3-2"])
def test_a_range_that_cannot_be_satisfied(gateway, spec):
    response = ask(gateway, Range=f"bytes={spec}")
    assert (response.status, response.headers["Content-Range"]) == (416, f"bytes */{END}")


def test_several_ranges_and_ignored_ones(gateway):
    response = ask(gateway, Range="bytes=-2,990-1010")
    head = f"Content-Type: {response.headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + response.body).get_payload()
    assert [part.get_payload(decode=True) for part in parts] == [BIG[-2:], BIG[990:1011]]
    assert parts[1]["Content-Range"] == f"bytes 990-1010/{END}"
    for spec in "pages=1-2", "bytes=" + "0-0," * 65:
        assert ask(gateway, Range=spec).body == BIG
    assert ask(gateway, "/empty", Range="bytes=0-").status == 416
    assert ask(gateway, "/empty", Range="bytes=-1").status == ask(gateway, "/empty").status == 200


def test_head_and_conditions(gateway):
    head = ask(gateway, method="HEAD", Range="bytes=0-0")
    etag = head.headers["ETag"]
    assert (head.status, head.headers["Content-Length"], head.body) == (200, str(END), b"")
    assert (
        head.headers["Accept-Ranges"] == "bytes" and etag != ask(gateway, "/empty").headers["ETag"]
    )
    assert ask(gateway, Range="bytes=0-0", If_Range=etag).status == 206
    for other in f"W/{etag}", '"old"', "Thu, 01 Jan 1970 00:00:00 GMT":
        assert ask(gateway, Range="bytes=0-0", If_Range=other).body == BIG
    assert ask(gateway, If_None_Match=f'"old", W/{etag}').status == 304
    assert ask(gateway, If_Match=f"W/{etag}").status == 412
    assert ask(gateway, If_Match=etag, If_None_Match='"old"').status == 200
    assert ask(gateway, method="PUT").status == 405


def test_content_types_and_what_pages_may_do(gateway):
    headers = ask(gateway, "/docs/deep/page.html").headers
    assert (
        headers["Content-Type"] == "text/html; charset=utf-8"
        and headers["Cache-Control"] == "no-store"
    )
    policy = headers["Content-Security-Policy"]
    assert "sandbox" in policy and "allow-scripts" not in policy
    names = "a.MP4", "a.tar.gz", "html", "x.html/a"
    kinds = ["video/mp4", "application/gzip", *["application/octet-stream"] * 2]
    assert list(map(pages.content_type, names)) == kinds


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]"}, 200),
        ({"Host": "rebound.test"}, 403),
        ({"Host": "127.0.0.1.rebound.test"}, 403),
        ({"Host": "[::ffff:7f00:1]"}, 403),
        ({"Host": "localhost.rebound.test"}, 403),
        ({"Host": "notlocalhost"}, 403),
        ({"Host": ""}, 403),
        ({"Host": "rebound.test", "Origin": "https://friend.test"}, 403),
        ({"Host": "rebound.test", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:12"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://friend.test"}, 403),
        ({"Origin": "https://other.test", "Referer": "https://friend.test/"}, 403),
        ({"Referer": "https://other.test/page"}, 403),
        ({"Sec-Fetch-Site": "none"}, 200),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "https://other.test"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Origin": "https://friend.test"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Referer": "https://friend.test/page"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Referer": "https://friend.test.other.test/"}, 403),
    ],
)
def test_who_may_ask(gateway, headers, status):
    response = ask(gateway, **headers)
    assert response.status == status
    welcome = status == 200 and "friend" in str(headers)
    assert response.headers["Access-Control-Allow-Origin"] == (
        "https://friend.test" if welcome else None
    )


def test_a_refusal_says_nothing_of_the_dataset_and_retrieves_nothing(folder_servers, enter):
    relay = enter(Relay(folder_servers.addresses[0]))
    gateway = enter(start([relay.address, folder_servers.addresses[1]]))  # it admits no origin
    for headers in {"Host": "rebound.test"}, {"Origin": "https://friend.test"}:
        for method in "GET", "HEAD", "OPTIONS":
            replies = [ask(gateway, path, method, **headers) for path in ("/", "/empty", "/none")]
            assert {(reply.status, reply.body) for reply in replies} == {(403, replies[0].body)}
    assert not relay.requests


@pytest.mark.parametrize(
    ("path", "headers"),
    [
        ("/", {}),
        ("/nothing", {}),
        ("/docs/deep/page.html", {}),
        ("/big.bin", {"Range": "bytes=0-0"}),
        ("/big.bin", {"Range": "bytes=0-0,5-6"}),
        ("/big.bin", {"Origin": "https://friend.test"}),
    ],
)
def test_no_reply_may_be_stored_run_a_script_or_call_another_site(gateway, path, headers):
    got = ask(gateway, path, **headers).headers
    policy = {
        name: set(values)
        for name, *values in map(str.split, got["Content-Security-Policy"].split(";"))
    }
    assert policy.pop("sandbox") <= {
        "allow-same-origin",
        "allow-downloads",
        "allow-popups",
        "allow-top-navigation-by-user-activation",
    }
    assert policy["script-src"] == {"'none'"} and "default-src" in policy
    assert set().union(*policy.values()) <= {"'none'", "'self'", "'unsafe-inline'", "data:"}
    assert (got["Cache-Control"], got["Referrer-Policy"]) == ("no-store", "no-referrer")
    assert (got["X-Content-Type-Options"], got["X-DNS-Prefetch-Control"]) == ("nosniff", "off")


def test_a_request_that_cannot_be_parsed_is_not_logged(gateway):
    host, port = gateway.address.split(":")
    with socket.create_connection((host, int(port)), timeout=30) as connection:
        connection.sendall(b"GET /docs/a b.txt HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b" 400 " in connection.recv(100)
    assert gateway.log.count("\n") == 1


def test_a_wrong_answer_is_a_502_or_a_broken_body(folder_servers, enter):
    relay = enter(Relay(folder_servers.addresses[0], answers=flip()))
    gateway = enter(start([relay.address, folder_servers.addresses[1]], f"--window={WINDOW}"))
    assert ask(gateway).status == 502
    relay.answers = lambda *call: (flip() if len(relay.requests) > 4 else honest)(*call)
    with pytest.raises(http.client.IncompleteRead) as caught:
        ask(gateway)
    assert caught.value.partial == BIG[: 3 * WINDOW] and "big.bin" not in gateway.log


def test_signals(tmp_path, enter):
    servers = enter(Servers(random_dataset(tmp_path, 500, 64)[0], 2))
    gateway = enter(start(servers.addresses))
    etag = ask(gateway, "/data.bin").headers["ETag"]
    _, new = random_dataset(tmp_path, 500, 64, seed=1, replace=True)
    for server in servers:
        server.process.send_signal(signal.SIGHUP)
    eventually(lambda: all(server.log.count("serving dataset") == 2 for server in servers))
    gateway.process.send_signal(signal.SIGHUP)
    eventually(lambda: ask(gateway, "/data.bin", Range="bytes=9-", If_Range=etag).body == new)
    gateway.process.terminate()
    assert gateway.process.wait(20) == 0


def test_bad_input(gateway, folder_servers):
    words = "gateway", *flags(folder_servers.addresses), "--listen"
    assert "already in use" in fails(*words, gateway.address)
    assert "not an origin" in fails(*words, "127.0.0.1:0", "--allow-origin=friend.test")
    assert "loopback" in fails("gateway", "--listen=0.0.0.0:0")  # with no servers, it cannot start


@pytest.mark.parametrize(("path", "first"), [("/empty", 0), ("/big.bin", END)])
def test_a_range_past_the_end_is_fetched_like_any_other(folder_servers, enter, path, first):
    relay = enter(Relay(folder_servers.addresses[0]))
    gateway = enter(start([relay.address, folder_servers.addresses[1]]))
    assert ask(gateway, path, Range=f"bytes={first}-").status == 416 and len(relay.requests) == 1
