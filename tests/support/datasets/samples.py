"""A database and a map of any size, for the examples' tests and the benchmarks."""

import random
import sqlite3
import struct
import zlib
from contextlib import closing

from pmtiles.tile import Compression, TileType
from pmtiles.writer import write


def write_database(path, rows):
    """Rows of about 500 bytes, in pages of 4 KiB."""
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"""
            pragma journal_mode = off;
            create table item (id integer primary key, name text, body blob);
            with recursive numbers(n) as (select 1 union all select n + 1 from numbers limit {rows})
            insert into item select n, 'item ' || n, randomblob(480) from numbers;
        """)


def tile(number):
    return (rng := random.Random(number)).randbytes(rng.randrange(2000, 10_000))


def write_map(path, zoom):
    """Every tile of one zoom level, of 6 kB on average."""
    first = (4**zoom - 1) // 3
    with write(path) as writer:
        for number in range(first, first + 4**zoom):
            writer.write_tile(number, tile(number))
        writer.finalize({"tile_type": TileType.MVT, "tile_compression": Compression.NONE}, {})


def picture(number, side):
    """A valid PNG of grey noise, of a little over `side` squared bytes."""

    def chunk(kind, body):
        checksum = zlib.crc32(kind + body)
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum)

    rng = random.Random(number)
    header = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    rows = b"".join(b"\0" + rng.randbytes(side) for _ in range(side))
    pixels = zlib.compress(rows, level=0)
    signature = b"\x89PNG\r\n\x1a\n"
    return signature + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


def write_raster_map(path, zoom):
    """Every tile of one zoom level, as pictures of 4 to 8 kB that a browser can show."""
    first = (4**zoom - 1) // 3
    with write(path) as writer:
        for number in range(first, first + 4**zoom):
            side = random.Random(number).randrange(64, 90)
            writer.write_tile(number, picture(number, side))
        writer.finalize({"tile_type": TileType.PNG, "tile_compression": Compression.NONE}, {})
