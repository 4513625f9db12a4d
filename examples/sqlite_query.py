"""Prints the rows of an SQL query. Usage: sqlite_query.py DATABASE SQL SERVER SERVER..."""

import os
import sys

import apsw

from pcbr.client import Client


class ReadOnlyFile:
    """A Python file with the methods that SQLite calls on a database that never changes."""

    def __init__(self, file):
        self.file = file

    def xRead(self, amount, offset):
        self.file.seek(offset)
        return self.file.read(amount)

    def xFileSize(self):
        return self.file.seek(0, os.SEEK_END)

    def xFileControl(self, operation, pointer):
        return False

    def xClose(self):
        self.file.close()


class OneFileSystem(apsw.VFS):
    """An SQLite file system in which the database, whatever its name, is the given file."""

    def __init__(self, file):
        self.name = f"pcbr-{id(self)}"
        self.file = file
        super().__init__(self.name, base="")

    def xOpen(self, name, flags):
        if flags[0] & apsw.SQLITE_OPEN_MAIN_DB:
            return ReadOnlyFile(self.file)
        return apsw.VFSFile("", name, flags)  # a temporary file, for sorting


def connect(file):
    """Open any seekable file as a read-only database."""
    file_system = OneFileSystem(file)
    flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
    return apsw.Connection("file:private?immutable=1", flags, file_system.name)


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    name, query, *servers = sys.argv[1:]
    with Client(servers) as client:
        database = connect(client.open(name, window="adaptive"))
        for row in database.execute(query):
            print(*row, sep="\t")
