"""`make demo-web`, as a visitor would use it. SCREENSHOTS names a folder to keep pictures in."""

import os
import re
import subprocess
import sys

from playwright.sync_api import expect
from support.processes.chromium import chromium, picture_after_playing
from support.processes.running import ROOT, Listener, eventually, http_get

# The map has two zoom levels. At each, Leaflet disables the button that would go further.
ALL_TILES_SHOWN = """zoom => {
    const tiles = [...document.querySelectorAll(".leaflet-tile")];
    const isShown = (tile) => tile.matches(".leaflet-tile-loaded") && tile.naturalWidth === 256;
    const limit = zoom === 3 ? ".leaflet-control-zoom-in" : ".leaflet-control-zoom-out";
    const isAtZoom = document.querySelector(`${limit}.leaflet-disabled`);
    return isAtZoom && tiles.length > 0 && tiles.every(isShown);
}"""


def test_the_page_shows_a_map_plays_seeks_and_draws_what_was_sent(enter, tmp_path):
    env = {"TMPDIR": str(tmp_path)}
    demo = enter(Listener(ROOT / "examples/web/serve.py", launcher=[sys.executable], env=env))
    try:
        page, errors = enter(chromium()).new_page(viewport={"width": 1280, "height": 800}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(demo.address)
        expect(page.locator("#files button")).to_have_count(7)
        check_the_map(page)
        for name, width in ("wide", 1280), ("narrow", 390):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            keep_screenshot(page, name)
        page.click("text=flight.mp4")
        expect(page.locator("#screenful")).to_be_hidden()
        page.wait_for_selector("video")
        assert len(picture_after_playing(page, 70)) > 50_000
        first, last = map(int, re.findall(r"\d+", page.inner_text("#note-both")))
        assert last - first == 64, "the two queries differ in one window"
        for server in 0, 1:
            assert (
                44 < float(re.search(r"([\d.]+)% ones", page.inner_text(f"#note-{server}"))[1]) < 56
            )
        eventually(lambda: 1.9 < mebibytes(page, "#down") / mebibytes(page, "#read") < 2.3)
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


def check_the_map(page):
    """The first screenful is all the traffic so far, and the next is counted by itself."""

    def wait_for_tiles(zoom):
        page.wait_for_function(ALL_TILES_SHOWN, arg=zoom)

    def count(selector):
        return int(page.inner_text(selector))

    wait_for_tiles(3)
    expect(page.locator(".leaflet-tile")).to_have_count(count("#screenful-tiles"))
    eventually(lambda: count("#screenful-count") == count("#count") > 0)
    eventually(lambda: page.inner_text("#screenful-down") == page.inner_text("#down"))
    first_cost = count("#count")
    assert first_cost < count("#screenful-tiles"), "one retrieval brings several tiles"
    keep_screenshot(page, "map")

    page.click(".leaflet-control-zoom-out")
    wait_for_tiles(2)
    eventually(lambda: count("#screenful-count") == count("#count") - first_cost)


def keep_screenshot(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.wait_for_timeout(500)  # tiles fade in
        page.screenshot(path=f"{folder}/{name}.jpg", full_page=True, quality=85)
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_without_ffmpeg_it_says_what_to_install(tmp_path):
    command = [sys.executable, ROOT / "examples/web/serve.py"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1 and "apt install ffmpeg" in done.stderr
    assert "Traceback" not in done.stderr


def mebibytes(page, selector):
    number, unit = page.inner_text(selector).split()
    return float(number) / (1 if unit == "MiB" else 1024)
