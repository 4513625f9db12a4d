"""Certificates for loopback."""

from types import SimpleNamespace

import trustme

NAMES = "127.0.0.1", "localhost"


def issue(folder, authority=None):
    """A certificate under a new authority, or under the given one."""
    folder.mkdir(exist_ok=True)
    authority = authority or trustme.CA()
    leaf = authority.issue_cert(*NAMES)
    files = {name: folder / f"{name}.pem" for name in ("ca", "cert", "key")}
    blobs = authority.cert_pem, leaf.cert_chain_pems[0], leaf.private_key_pem
    for path, blob in zip(files.values(), blobs, strict=True):
        blob.write_to_path(path)
    return SimpleNamespace(authority=authority, **files)
