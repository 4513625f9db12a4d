"""Installed outside the checkout, as users do it. Dependencies come from this environment."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from support.processes.running import ROOT, Server, fails, random_dataset

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def run(*words, **options):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A repository of the working tree as it is now."""
    folder = tmp_path_factory.mktemp("checkout") / "pcbr"
    litter = ".*", "build", "dist", "*.egg-info", "*.so", "__pycache__", "node_modules"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*litter))
    git = "git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for words in ["init", "-q"], ["add", "."], ["commit", "-qm", "test", "--no-gpg-sign"]:
        run(*git, *words)
    return folder


def install(folder, source, env=None):
    venv.create(folder)
    python = folder / "bin/python"
    run(*PIP, "--python", python, "install", "--no-deps", source, env=os.environ | (env or {}))
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    assert {path.name.split("-")[0] for path in packages.iterdir()} == {"pcbr"}
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    return folder / "bin/pcbr"


def test_from_a_wheel_built_from_the_sdist(checkout, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, checkout)
    (wheel,) = tmp_path.glob("*abi3*.whl")
    assert "pcbr/gpu_kernels/_native.abi3.so" in zipfile.ZipFile(wheel).namelist()
    command = install(tmp_path / "environment", wheel)
    assert "The bytes match the original" in run(command, "demo", cwd=tmp_path)


def test_from_a_git_url_with_no_compiler(checkout, tmp_path):
    command = install(tmp_path / "environment", f"git+{checkout.as_uri()}", {"CC": "false"})
    assert "The bytes match the original" in run(command, "demo", cwd=tmp_path)
    dataset, _ = random_dataset(tmp_path, 100, 10)
    with Server(dataset, launcher=[command]) as server:
        assert server.address
        assert "install a C compiler" in server.log and "on the numpy back end" in server.log
    assert "install a C compiler" in fails(
        "serve", dataset, "--listen=127.0.0.1:0", "--backend=native", launcher=[command]
    )
