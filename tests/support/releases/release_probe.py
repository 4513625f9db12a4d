"""A user's program, which runs on any version of pcbr and so uses only the released public API.

It calls the function that argv names, with pickled arguments on stdin and the result on stdout.
"""

import asyncio
import dataclasses
import inspect
import io
import pickle
import sys
from importlib import import_module

import pcbr.client
from pcbr.client import Client


def origins():
    """The file of each module that a client, a server and `pack` start from."""
    for package in "pcbr.cli.main", "pcbr.services.server", "pcbr.gpu_kernels._native":
        import_module(package)
    modules = {name: module for name, module in sys.modules.items() if name.startswith("pcbr.")}
    return {name: module.__file__ for name, module in modules.items()}


def reads(addresses, scheme, starts, ranges, opened):
    with Client(addresses, scheme) as client:
        files = [(file.name, file.size) for file in client.files()]
        with client.open(opened, window=1000) as file:
            whole = file.read()
            file.seek(-1500, 2)
            tail = file.read(700)
        return {
            "id": client.info.id,
            "block": client.retrieve(3, 4),
            "batch": client.retrieve_many(starts, 2),
            "ranges": [client.read(offset, length) for offset, length in ranges],
            "sizes": dict(files),
            "files": {name: client.read_file(name, size_class=True) for name, _ in files},
            "disguised": client.read_file(files[-1][0]),
            "opened": (whole, tail),
        }


def reads_by_long_id(addresses, long_id, starts, opened):
    """What a program can do since 76995e9."""
    import fsspec

    async def read_awaited():
        async with pcbr.client.AsyncClient(addresses, dataset=long_id) as client:
            return await client.read_file(opened)

    filesystem = fsspec.filesystem("pcbr", servers=addresses, dataset=long_id)
    with Client(addresses, "keys", dataset=long_id) as client:
        by_keys = client.retrieve(3, 4)
    with Client(addresses, dataset=long_id) as client:
        downloaded = io.BytesIO()
        client.download(downloaded, opened)
        with client.open(opened, window="adaptive") as file:
            in_windows = file.read()
        return {
            "long id": client.long_id(),
            "keys": by_keys,
            "batch": client.retrieve_many(starts, 2),
            "sizes": [found.size for found in client.stat_many([opened, "empty"])],
            "children": [found.name for found in client.children("docs/deep")],
            "whole": {
                downloaded.getvalue(),
                in_windows,
                asyncio.run(read_awaited()),
                filesystem.cat_file(opened),
            },
        }


def long_ids(addresses, short_id):
    """The long id that the servers report, and the one worked out from their tables."""
    with Client(addresses) as unpinned, Client(addresses, dataset=short_id) as pinned:
        return unpinned.long_id(), pinned.long_id()


def api():
    """For each public name and member: its parameters, its bases, or just that it exists."""
    surface = {}
    for name in pcbr.client.__all__:
        value = getattr(pcbr.client, name)
        surface[name] = {"parameters": _parameters(value), "bases": set()}
        if not inspect.isclass(value):
            continue
        surface[name]["bases"] = {base.__name__ for base in value.__mro__}
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
        for member in {*dir(value), *(field.name for field in fields)}:
            if not member.startswith("_") or member in ("__enter__", "__exit__"):
                parameters = _parameters(getattr(value, member, None))
                surface[f"{name}.{member}"] = {"parameters": parameters, "bases": set()}
    return surface


def _parameters(value):
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # not callable, or built in
        return []
    return [
        parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()
    ]


if __name__ == "__main__":
    pickle.dump(globals()[sys.argv[1]](*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
