"""Makes the demo's files: a flight over an invented landscape, and maps of parts of it."""

import subprocess
import sys
from pathlib import Path

import numpy as np

SIDE = 2048  # in pixels
# The colours are for deep sea, sea, shallows, sand, meadow, forest, rock and snow. Each is used
# at the height that has its share of the landscape below it.
COLOURS = "123a63 1c6291 63c0c9 e9dcae 8fb768 3d7a4c 8b7d6b f6f7f9"
SHARES = 0, 0.3, 0.42, 0.425, 0.47, 0.75, 0.93, 0.985
SAND = 3  # its place in both
PLACES = "north-west", "north-east", "south-west", "south-east"
NOTES = """This text came from two servers, and neither saw which file you opened.

Each got one random bit for every piece of the dataset, and sent back sums of the pieces so marked.
The two sets of bits differ only where this file lies, so in the difference of the answers
everything else cancels out.
"""


def random_heights() -> np.ndarray:
    """Terrain as a sum of random waves, of which the long ones are the strongest."""
    frequencies = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) * SIDE
    amplitudes = (frequencies + 4) ** -2.15
    phases = np.exp(2j * np.pi * np.random.default_rng(11).random(frequencies.shape))
    return np.fft.irfft2(phases * amplitudes)


def shaded_colours(heights: np.ndarray, hex_colours: str, shading: float) -> np.ndarray:
    """The pixels of the landscape from above: coloured by height, and shaded by slope."""
    colour_heights = np.quantile(heights, SHARES)
    palette = np.frombuffer(bytes.fromhex(hex_colours), np.uint8).reshape(-1, 3)
    channels = [np.interp(heights, colour_heights, channel) for channel in palette.T]
    colours = np.stack(channels, axis=-1)

    surface = np.maximum(heights, colour_heights[SAND])  # the sea is flat
    slope = sum(np.gradient(surface))
    light = 1 + shading * slope[..., None] / slope.std()
    return (colours * light).clip(0, 255).astype(np.uint8)


def ppm(pixels: np.ndarray) -> bytes:
    header = b"P6 %d %d 255\n" % (SIDE, SIDE)
    return header + pixels.tobytes()


def convert(image: bytes, output: Path, options: str) -> None:
    command = ["ffmpeg", "-loglevel", "error", "-f", "ppm_pipe", "-i", "-"]
    try:
        subprocess.run([*command, *options.split(), output], input=image, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        sys.exit("cannot make the video: install an ffmpeg with libx264 (apt install ffmpeg)")


def write_files(heights: np.ndarray, folder: Path) -> None:
    image = ppm(shaded_colours(heights, COLOURS, shading=0.13))
    (folder / "maps").mkdir(parents=True)

    camera_path = "700+680*sin(t/13):840+800*cos(t/17)"
    flight = f"format=yuv420p,loop=-1:1,crop=640:360:{camera_path}:exact=1"
    coding = "-c:v libx264 -preset superfast -crf 27 -g 25 -movflags +faststart"
    convert(image, folder / "flight.mp4", f"-t 120 -vf {flight} {coding}")

    for number, place in enumerate(PLACES):
        row, column = divmod(number, 2)
        crop = f"crop=1024:576:{column * 1024}:{row * 1200}"
        convert(image, folder / f"maps/{place}.jpg", f"-vf {crop} -q 3")
    (folder / "notes.txt").write_text(NOTES)
