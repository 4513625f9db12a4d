"""Makes the demo's files: a flight over an invented landscape, and maps of parts of it."""

import subprocess
import sys
from pathlib import Path

import numpy as np

SIDE = 2048
# By the share of the land that lies lower: deep sea, shallows, sand, meadow, forest, rock, snow.
SHARES = 0, 0.3, 0.42, 0.425, 0.47, 0.75, 0.93, 0.985
COLOURS = "123a63 1c6291 63c0c9 e9dcae 8fb768 3d7a4c 8b7d6b f6f7f9"
PLACES = "north-west", "north-east", "south-west", "south-east"
NOTES = """This text came from two servers, and neither saw which file you opened.

Each got one random bit for every piece of the dataset, and sent back sums of the pieces so marked.
The two sets of bits differ only where this file lies, so in the difference of the answers
everything else cancels out.
"""


def picture() -> bytes:
    across = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) * SIDE
    phases = np.exp(2j * np.pi * np.random.default_rng(11).random(across.shape))
    height = np.fft.irfft2(phases * (across + 4) ** -2.15)
    stops = np.quantile(height, SHARES)
    palette = np.frombuffer(bytes.fromhex(COLOURS), np.uint8).reshape(-1, 3)
    colour = np.stack([np.interp(height, stops, channel) for channel in palette.T], -1)
    slope = sum(np.gradient(np.maximum(height, stops[3])))
    light = 1 + 0.13 * slope[..., None] / slope.std()
    return b"P6 %d %d 255\n" % (SIDE, SIDE) + (colour * light).clip(0, 255).astype("u1").tobytes()


def write_files(folder: Path) -> None:
    land = picture()

    def draw(name: str, options: str) -> None:
        command = ["ffmpeg", "-loglevel", "error", "-f", "ppm_pipe", "-i", "-"]
        try:
            subprocess.run([*command, *options.split(), folder / name], input=land, check=True)
        except (FileNotFoundError, subprocess.CalledProcessError):
            sys.exit("cannot make the video: install an ffmpeg with libx264 (apt install ffmpeg)")

    (folder / "maps").mkdir(parents=True)
    path = "700+680*sin(t/13):840+800*cos(t/17)"
    flight = f"format=yuv420p,loop=-1:1,crop=640:360:{path}:exact=1"
    coding = "-c:v libx264 -preset superfast -crf 27 -g 25 -movflags +faststart"
    draw("flight.mp4", f"-t 120 -vf {flight} {coding}")
    for number, place in enumerate(PLACES):
        draw(
            f"maps/{place}.jpg", f"-vf crop=1024:576:{number % 2 * 1024}:{number // 2 * 1200} -q 3"
        )
    (folder / "notes.txt").write_text(NOTES)
