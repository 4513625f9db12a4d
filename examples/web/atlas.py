"""Draws the landscape as a topographic map, and cuts that into a PMTiles file."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from landscape import SAND, SHARES, SIDE, convert, ppm, shaded_colours
from pmtiles.tile import Compression, TileType, zxy_to_tileid
from pmtiles.writer import write

TILE_PIXELS = 256
MAX_ZOOM = (SIDE // TILE_PIXELS).bit_length() - 1
# One colour for each of the landscape's SHARES, from deep sea to snow.
COLOURS = "8fbcdb a9d0e8 d3ebf5 e6edc9 c5dfab dfe3b0 dcbf94 faf6f0"
CONTOUR_LEVELS = 12  # between the shore and the highest peak
CONTOUR_COLOUR = 150, 112, 66
COAST_COLOUR = 46, 104, 150
GRID_COLOUR = 70, 100, 130
GRID_PIXELS = 128


def borders(regions: np.ndarray) -> np.ndarray:
    """Marks each pixel whose region is not that of the pixel above it, or to its left."""
    return (regions != np.roll(regions, 1, axis=0)) | (regions != np.roll(regions, 1, axis=1))


def draw(heights: np.ndarray) -> bytes:
    """The whole map as a PPM image: relief, contour lines, the coast and a grid."""
    pixels = shaded_colours(heights, COLOURS, shading=0.045)

    def ink(where: np.ndarray, colour: tuple[int, int, int], opacity: float) -> None:
        pixels[where] = pixels[where] * (1 - opacity) + np.multiply(colour, opacity)

    above_sea = heights - np.quantile(heights, SHARES[SAND])
    levels = np.floor(above_sea.clip(0) / above_sea.max() * CONTOUR_LEVELS)
    ink(borders(levels), CONTOUR_COLOUR, 0.5)
    ink(borders(above_sea > 0), COAST_COLOUR, 0.85)
    is_grid_line = np.arange(SIDE) % GRID_PIXELS == GRID_PIXELS // 2
    ink(is_grid_line[:, None] | is_grid_line, GRID_COLOUR, 0.25)
    return ppm(pixels)


def cut_tiles(image: bytes, zoom: int) -> dict[int, bytes]:
    """The JPEG tiles of one zoom level, by their PMTiles id."""
    across = 2**zoom
    side = across * TILE_PIXELS
    options = f"-vf scale={side}:{side},untile={across}x{across} -pix_fmt yuvj444p -q 2"
    tiles = {}
    with TemporaryDirectory(prefix="pcbr-demo-") as name:
        convert(image, Path(name, "%04d.jpg"), options)
        for number, path in enumerate(sorted(Path(name).iterdir())):
            row, column = divmod(number, across)
            tiles[zxy_to_tileid(zoom, column, row)] = path.read_bytes()
    return tiles


def write_atlas(heights: np.ndarray, path: Path) -> None:
    image = draw(heights)
    header = {"tile_type": TileType.JPEG, "tile_compression": Compression.NONE}
    with write(path) as writer:
        for zoom in range(MAX_ZOOM + 1):
            # In the order of their ids, tiles that are close on the map are close in the file.
            for tile_id, tile in sorted(cut_tiles(image, zoom).items()):
                writer.write_tile(tile_id, tile)
        writer.finalize(header, {"name": "An invented landscape"})
