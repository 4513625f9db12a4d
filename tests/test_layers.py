"""Each folder imports only what docs/architecture.md allows."""

import ast

import pytest
from running import ROOT

ALLOWED = {
    "core": set(),
    "gpu_kernels": {"core"},
    "disk": {"core"},
    "services": {"core", "disk", "gpu_kernels"},
    "client": {"core", "disk"},
    "cli": {"core", "disk", "gpu_kernels", "services", "client"},
}
NOT_IN_CORE = {"asyncio", "concurrent", "grpc", "http", "socket", "threading", "urllib"}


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
                assert file == ROOT / "core/formats/wire.py", "protobuf stops at the boundary"
            elif top == "pcbr":
                assert rest[0] in ALLOWED[folder] | {folder}, file
            elif folder == "core":
                assert top not in NOT_IN_CORE, file
            if folder in ("core", "client"):  # what hides a block comes from the operating system
                assert top != "random" and "np.random" not in file.read_text(), file
