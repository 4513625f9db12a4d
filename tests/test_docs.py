"""The docs name only what exists, and leave out no option."""

import re
from argparse import ArgumentParser
from importlib import import_module

import pytest
from support.processes.running import ROOT

import pcbr.client
from pcbr.cli.dispatch import COMMANDS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_tests_and_targets_exist(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
    tests = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for target in re.findall(r"(?:`|^    )make ([a-z-]+)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_in_the_reference(command):
    import_module(f"pcbr.cli.commands.{command}").configure(
        parser := ArgumentParser(add_help=False)
    )
    words = set(re.findall(r"[\w-]+", (ROOT / "docs/cli.md").read_text()))
    assert {command, *re.findall(r"--[a-z-]+[a-z]\b(?!-)|PCBR_\w+", parser.format_help())} <= words


def test_every_public_name_is_in_the_reference():
    members = [name for name in vars(pcbr.client.Client) if not name.startswith("_")]
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert {*pcbr.client.__all__, *members} <= words


def test_every_dask_command_names_its_host():
    """Without one, Dask listens on every interface, and whoever connects can run code."""
    lines = re.findall(
        r"^ +dask (?:scheduler|worker).*", (ROOT / "docs/sharding.md").read_text(), re.M
    )
    assert len(lines) == 2 and all("--host 127.0.0.1" in line for line in lines)
