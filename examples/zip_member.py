"""Prints one member of a zip archive. Usage: zip_member.py ARCHIVE MEMBER SERVER SERVER..."""

import sys
import zipfile

from pcbr.client import Client

if len(sys.argv) < 5:
    sys.exit(__doc__)
archive, member, *servers = sys.argv[1:]
with Client(servers) as client, client.open(archive, window="adaptive") as file:
    sys.stdout.buffer.write(zipfile.ZipFile(file).read(member))
