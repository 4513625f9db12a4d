"""The project in examples/vite: type-checked, built, and run in Chromium."""

import re
import shutil
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from support.processes.chromium import PACKAGE, Host, chromium
from support.processes.running import ROOT, Servers, eventually

from pcbr.client import Client
from pcbr.services.datasets.pack import pack

EXAMPLE = ROOT / "examples/vite"
TOOLS = PACKAGE / "node_modules"
VITE = ["node", TOOLS / "vite/bin/vite.js"]
TEXT = "Neither server saw this name."


def install_example(project):
    """Copy the example, with pcbr as `npm install` would leave it: a real folder, not a link."""
    shutil.copytree(EXAMPLE, project, ignore=shutil.ignore_patterns("node_modules", "dist", ".*"))
    modules = project / "node_modules"
    shutil.copytree(PACKAGE / "dist", modules / "pcbr/dist")
    shutil.copy(PACKAGE / "package.json", modules / "pcbr")
    for name in "vite", "@bufbuild":
        (modules / name).symlink_to(TOOLS / name)


@contextmanager
def vite_dev(project):
    """Run the development server, and yield its URL."""
    log = project.parent / "vite.log"
    command = [*VITE, "--host", "127.0.0.1", "--port", "0"]
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=project, stdin=subprocess.PIPE, stdout=output, stderr=output
        )

    def find_url():
        uncoloured = re.sub(r"\x1b\[\d+m", "", log.read_text())
        return re.search(r"http://127\.0\.0\.1:\d+/", uncoloured)

    with process:
        try:
            eventually(find_url)
            yield find_url()[0]
        finally:
            process.terminate()


def read_in_page(browser, url):
    page = browser.new_page()
    page.goto(url)
    page.fill("input", "secret.txt")
    page.click("button")
    expect(page.locator("pre")).to_have_text(TEXT, timeout=20_000)
    page.close()


def test_the_vite_example_works_in_development_and_when_built(enter, tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files/secret.txt").write_text(TEXT)
    pack(tmp_path / "files", tmp_path / "dataset")
    servers = enter(Servers(tmp_path / "dataset", 2, "--web=127.0.0.1:0"))
    with Client([server.address for server in servers]) as client:
        long_id = client.long_id()
    urls = ",".join(server.web for server in servers)
    project = tmp_path / "project"
    install_example(project)
    (project / ".env.local").write_text(f"VITE_PCBR_SERVERS={urls}\nVITE_PCBR_DATASET={long_id}\n")
    browser = enter(chromium())

    with vite_dev(project) as url:
        read_in_page(browser, url)

    subprocess.run(["node", TOOLS / "typescript/bin/tsc"], cwd=project, check=True)
    subprocess.run([*VITE, "build", "--base=/app/"], cwd=project, check=True)
    host = enter(Host())
    for path in (project / "dist").rglob("*.*"):
        host.files[f"/app/{path.relative_to(project / 'dist')}"] = path.read_text()
    read_in_page(browser, f"{host.url}/app/index.html")
    assert "/app/worker.js" in [asked.path for asked in host.asked]
    assert "secret" not in repr(host.asked)


@pytest.mark.parametrize("name", ["vite.config.js", "worker.ts"])
def test_the_manual_quotes_the_example(name):
    assert (EXAMPLE / name).read_text() in (ROOT / "docs/bundlers.md").read_text()
