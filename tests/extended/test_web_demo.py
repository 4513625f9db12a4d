"""`make demo-web`, as a visitor would use it. SCREENSHOTS names a folder to keep pictures in."""

import os
import re
import subprocess
import sys

from playwright.sync_api import expect
from support.processes.chromium import chromium, picture_after_playing
from support.processes.running import ROOT, Listener, eventually, http_get


def test_the_page_lists_plays_seeks_and_draws_what_was_sent(enter, tmp_path):
    env = {"TMPDIR": str(tmp_path)}
    demo = enter(Listener(ROOT / "examples/web/serve.py", launcher=[sys.executable], env=env))
    try:
        page, errors = enter(chromium()).new_page(viewport={"width": 1280, "height": 800}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(demo.address)
        expect(page.locator("#files button")).to_have_count(6)
        page.wait_for_selector("video")
        assert len(picture_after_playing(page, 70)) > 50_000
        first, last = map(int, re.findall(r"\d+", page.inner_text("#note-both")))
        assert last - first == 64, "the two queries differ in one window"
        for server in 0, 1:
            assert (
                44 < float(re.search(r"([\d.]+)% ones", page.inner_text(f"#note-{server}"))[1]) < 56
            )
        eventually(lambda: 1.9 < mebibytes(page, "#down") / mebibytes(page, "#read") < 2.3)
        for name, width in ("wide", 1280), ("narrow", 390):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if folder := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{name}.jpg", full_page=True, quality=85)
        page.click("text=maps/north-east.jpg")
        page.wait_for_function("document.querySelector('#stage img')?.naturalWidth === 1024")
        page.click("text=notes.txt")
        expect(page.locator("#stage")).to_contain_text("neither saw which file")
        assert not errors and not page.inner_text("#problem")
        assert http_get(f"{demo.address}pcbr-files/notes.txt") == 404
    finally:
        demo.process.terminate()
        assert demo.process.wait(20) == 0
    assert not list(tmp_path.glob("pcbr-demo-*")) and "Traceback" not in demo.log


def test_without_ffmpeg_it_says_what_to_install(tmp_path):
    command = [sys.executable, ROOT / "examples/web/serve.py"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1 and "apt install ffmpeg" in done.stderr
    assert "Traceback" not in done.stderr


def mebibytes(page, selector):
    number, unit = page.inner_text(selector).split()
    return float(number) / (1 if unit == "MiB" else 1024)
