"""TLS, plaintext, config files, and two addresses of one server."""

import sys

import pytest
import trustme
from support.network.certificates import issue
from support.processes.running import Server, fails, flags, succeeds

from pcbr import client as api
from pcbr.client import Client, ServerError, UsageError
from pcbr.client.settings import resolve

BYTES = "--offset", 0, "--length", 9


def serve_tls(shared, files, *options, **more):
    tls = "--tls-cert", files.cert, "--tls-key", files.key
    return Server(shared.dataset, *tls, *options, **more)


@pytest.fixture(scope="module")
def secure(shared, tmp_path_factory):
    """Two servers, of which the second asks for a client certificate."""
    folder = tmp_path_factory.mktemp("tls")
    a, b, user = issue(folder / "a"), issue(folder / "b"), issue(folder / "user")
    with serve_tls(shared, a) as one, serve_tls(shared, b, "--tls-client-ca", user.ca) as two:
        a.address, b.address = one.address, two.address
        yield a, b, user


def second(secure, **changes):
    _, b, user = secure
    return api.Server(b.address, **{"pin": b.cert, "cert": user.cert, "key": user.key} | changes)


@pytest.mark.parametrize("trust", ["ca", "pin"])
def test_tls_and_mutual_tls(shared, secure, trust):
    a = secure[0]
    first = api.Server(a.address, **{trust: a.ca if trust == "ca" else a.cert})
    with Client([first, second(secure)]) as client:
        assert client.read(0, 9) == shared.data[:9]


def test_a_wrong_or_missing_certificate_names_the_server(shared, secure, tmp_path):
    a, b, _ = secure
    plain = api.Server(shared.addresses[0])
    sibling, stranger = issue(tmp_path / "sibling", a.authority), issue(tmp_path / "stranger")
    first = api.Server(a.address, ca=a.ca)
    for servers, culprit, advice in [
        ([api.Server(a.address, ca=stranger.ca), second(secure)], a, "not trusted"),
        ([api.Server(a.address, pin=sibling.cert), second(secure)], a, "not trusted"),
        ([api.Server(a.address, ca=a.ca, name="other.test"), second(secure)], a, "another name"),
        ([api.Server(a.address, tls=True), second(secure)], a, "not trusted"),
        ([a.address, second(secure)], a, "needs TLS"),
        ([first, second(secure, cert=None, key=None)], b, "client certificate"),
        ([first, second(secure, cert=stranger.cert, key=stranger.key)], b, "client certificate"),
        ([api.Server(plain.address, tls=True), second(secure)], plain, "does not speak TLS"),
    ]:
        with pytest.raises(ServerError, match=advice) as caught:
            Client(servers)
        assert caught.value.server == culprit.address


def test_a_server_keeps_the_trust_of_the_config_however_it_is_spelt(tmp_path):
    (path := tmp_path / "pcbr.toml").write_text('servers = [{address = "North:2", pin = "n.pem"}]')
    assert resolve(path, False, {"servers": "north:2"})["servers"][0].pin == tmp_path / "n.pem"


def test_flags_and_a_config_file_as_windows_saves_it(shared, secure):
    a, b, user = secure
    identity = "--cert", user.cert, "--key", user.key
    words = *flags([a.address, b.address]), "--pin", a.cert, "--pin", b.cert, *identity
    assert succeeds("get", *words, *BYTES) == shared.data[:9]
    config = a.ca.parent.parent / "my servers.toml"
    text = f"""dataset = "{shared.id.upper()}"
        timeout = 30
        [[servers]]
        address = "{a.address}"
        ca = "a/ca.pem"
        name = "localhost"
        [[servers]]
        address = "{b.address}"
        pin = "b/cert.pem"
        cert = "user/cert.pem"
        key = "user/key.pem"
    """
    config.write_text(text, "utf-8-sig", newline="\r\n")
    assert succeeds("get", *BYTES, env={"PCBR_CONFIG": str(config)}) == shared.data[:9]
    assert "does not serve" in fails("info", "--config", config, "--dataset", "00" * 32)
    with Client.from_config(config) as client:
        assert client.info.id == shared.id


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('datset = "x"', "'datset' is not one of"),
        ('[[servers]]\naddress = "localhost:1"\ndataset = "x"', "above the first"),
        ("tls = true", "belongs under a"),
        ('timeout = "soon"', "pcbr.toml: timeout: "),
        ('timeout = "2min"', "no servers are given"),
        ('insecure = "false"', "true or false"),
        ('[[servers]]\naddress = "localhost:1"\nca = "\\u0000"', "zero byte"),
        ("[[servers]]", "needs an address"),
        ("servers = [", "not valid TOML"),
        ('servers = ["localhost:1"]', "2 to 16"),
    ],
)
def test_a_bad_config_file(tmp_path, text, complaint):
    (tmp_path / "pcbr.toml").write_text(text)
    with pytest.raises(UsageError, match=complaint):
        Client.from_config(tmp_path / "pcbr.toml")


def test_bad_certificate_files(shared, secure):
    a, b, _ = secure
    words = "serve", shared.dataset, "--listen=127.0.0.1:0"
    assert "not the key of" in fails(*words, "--tls-cert", a.cert, "--tls-key", b.key)
    assert "no certificate in PEM" in fails(*words, "--tls-cert", a.key, "--tls-key", a.key)
    assert "needs both" in fails(*words, "--tls-client-ca", a.ca)
    assert "once for each" in fails("info", *flags([a.address, b.address]), "--pin", a.cert)
    with pytest.raises(UsageError, match="given twice"):
        Client([api.Server(a.address, pin=b.cert), second(secure)])


def test_renewed_certificates_need_no_restart_on_either_side(shared, enter, tmp_path):
    files = issue(tmp_path / "server")
    server = enter(serve_tls(shared, files))
    servers = [api.Server(server.address, ca=files.ca), shared.addresses[0]]
    client = enter(Client(servers))
    files.key.write_bytes(trustme.CA().private_key_pem.bytes())
    assert enter(Client(servers)).read(0, 9) == shared.data[:9]
    assert "keeping the earlier certificate" in server.log
    issue(tmp_path / "server")
    assert enter(Client(servers)).read(0, 9) == client.read(0, 9) == shared.data[:9]
    server.kill()
    assert enter(serve_tls(shared, files, listen=server.address)).address
    assert client.read(0, 9) == shared.data[:9]


NOTHING_IS_LOOPBACK = """from pcbr.core.text import Address
Address.is_loopback = False
import pcbr.cli.__main__"""


def test_plaintext_off_loopback_must_be_asked_for_by_name(shared, secure, enter):
    remote = {"launcher": [sys.executable, "-c", NOTHING_IS_LOOPBACK]}
    assert "--insecure" in fails("info", *flags(shared.addresses), **remote)
    assert "--insecure" in fails("serve", shared.dataset, "--listen=127.0.0.1:0", **remote)
    plain = enter(Server(shared.dataset, "--insecure", **remote))
    assert succeeds("info", *flags([plain.address, shared.addresses[0]]), "--insecure", **remote)
    one, two = enter(serve_tls(shared, secure[0], **remote)), secure[0]
    assert succeeds("info", *flags([one.address, two.address]), "--ca", two.ca, **remote)


def test_two_addresses_of_one_server_or_one_operator(shared, enter):
    alias = shared.addresses[0].replace("127.0.0.1", "localhost")
    with pytest.raises(UsageError, match="lead to one server"):
        Client([*shared.addresses, alias])
    twins = [enter(Server(shared.dataset, "--operator", name)) for name in ("Acme ", "acme")]
    with pytest.raises(UsageError, match="lead to one operator"):
        Client([twin.address for twin in twins])
    assert enter(Client([twins[0].address, *shared.addresses])).read(0, 1)


def test_a_pin_is_the_first_certificate_alone(shared, enter, tmp_path):
    intermediate = trustme.CA().create_child_ca()
    own, sibling = (issue(tmp_path / name, intermediate) for name in ("own", "sibling"))
    (leaf := tmp_path / "leaf.pem").write_text(own.cert.read_text().replace("\n", " \r\n"))
    for files in own, sibling:
        files.cert.write_bytes(files.cert.read_bytes() + intermediate.cert_pem.bytes())
    right, wrong = (enter(serve_tls(shared, files)).address for files in (own, sibling))
    assert enter(Client([api.Server(right, pin=own.cert), shared.addresses[0]])).read(0, 1)
    with pytest.raises(ServerError, match="not trusted"):
        Client([api.Server(wrong, pin=own.cert), shared.addresses[0]])
    with pytest.raises(UsageError, match="given twice"):
        Client([api.Server(right, pin=own.cert), api.Server(wrong, pin=leaf)])
