"""Prints one row group as CSV. Usage: parquet_row_group.py FILE GROUP SERVER SERVER..."""

import sys

import fsspec
from pyarrow import csv, parquet

if len(sys.argv) < 5:
    sys.exit(__doc__)
name, group, *servers = sys.argv[1:]
with fsspec.open(f"pcbr://{name}", servers=servers, window="adaptive") as file:
    rows = parquet.ParquetFile(file).read_row_group(int(group))
csv.write_csv(rows, sys.stdout.buffer)
