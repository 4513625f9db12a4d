"""Each folder imports only what docs/architecture.md allows."""

import ast

import pytest
from support.processes.running import ROOT

import pcbr.client

ALLOWED = {
    "core": set(),
    "gpu_kernels": {"core"},
    "disk": {"core"},
    "services": {"core", "disk", "gpu_kernels"},
    "client": {"core", "disk"},
    "cli": {"core", "disk", "gpu_kernels", "services", "client"},
}
NOT_IN_CORE = {"asyncio", "concurrent", "grpc", "http", "socket", "threading", "urllib"}
NOT_IN_CORE |= {"pathlib", "shutil", "ssl", "tempfile"}
# From the ground up: each part imports only those before it. The last are the rest of the folder.
STACKS = {
    "client": ["network", "retrieval", "files", "downloads", "records"],
    "services": ["datasets"],
}
FRONT_ENDS = "client/filesystem/*.py", "client/gateway/*.py", "cli/**/*.py"
# What a command needs that is no read: its settings, the gateway, and one server's description.
ENTRY_POINTS = {
    "connect.py": ["settings", "resolve"],
    "gateway.py": ["gateway", "server", "Gateway"],
    "info.py": ["network", "one_server", "ask_one_server"],
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports(folder):
    files = [file for file in (ROOT / folder).rglob("*.py") if "typescript" not in file.parts]
    assert len(files) > 1
    for file in files:
        for top, *rest in imports(file):
            if top == "google" or (top, *rest[:1]) == ("pcbr", "v1"):
                assert file.parent == ROOT / "core/formats/wire", "protobuf stops at the boundary"
            elif top == "pcbr":
                assert rest[0] in ALLOWED[folder] | {folder}, file
            elif folder == "core":
                assert top not in NOT_IN_CORE and "open(" not in file.read_text(), file
            if folder in ("core", "client"):  # what hides a block comes from the operating system
                assert top != "random" and "np.random" not in file.read_text(), file


def within(folder, pattern):
    """Each file, with each path that it imports from inside `pcbr.<folder>`."""
    files = list(ROOT.glob(pattern))
    assert files
    for file in files:
        yield from ((file, path[2:]) for path in imports(file) if path[:2] == ["pcbr", folder])


@pytest.mark.parametrize("folder", STACKS)
def test_subfolders_import_only_what_lies_below_them(folder):
    for height, part in enumerate(STACKS[folder], 1):
        for file, path in within(folder, f"{folder}/{part}/*.py"):
            assert path[0] in STACKS[folder][:height], file


def test_schemes_and_formats_know_nothing_of_each_other():
    for part, other in ("schemes", "formats"), ("formats", "schemes"):
        assert not [file for file, path in within("core", f"core/{part}/*.py") if path[0] == other]


@pytest.mark.parametrize("pattern", FRONT_ENDS)
def test_front_ends_use_the_public_client_alone(pattern):
    for file, path in within("client", pattern):
        helpers = {"options.py": ["settings", "network"]}
        is_fsspec = file.parent.name == "filesystem"
        own = path[0] == file.parent.name or (is_fsspec and path[0] in helpers.get(file.name, []))
        entry = path == ENTRY_POINTS.get(file.name)
        assert own or entry or (len(path) == 1 and path[0] in pcbr.client.__all__), file


def test_no_folder_is_a_heap():
    for folder in {file.parent for name in ALLOWED for file in (ROOT / name).rglob("__init__.py")}:
        assert len(list(folder.glob("[!_]*.py"))) <= 13, folder
