"""Prints one tile of a PMTiles map. Usage: map_tile.py MAP ZOOM/X/Y SERVER SERVER..."""

import sys

from pmtiles.reader import Reader

from pcbr.client import Client


def open_map(file):
    """A PMTiles reader on any seekable file."""

    def read(offset, length):
        file.seek(offset)
        return file.read(length)

    return Reader(read)


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    name, place, *servers = sys.argv[1:]
    zoom, x, y = map(int, place.split("/"))
    with Client(servers) as client, client.open(name, window="adaptive") as file:
        tile = open_map(file).get(zoom, x, y)
    if tile is None:
        sys.exit("the map has no such tile")
    sys.stdout.buffer.write(tile)
