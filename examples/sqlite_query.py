"""Prints the rows of an SQL query. Usage: sqlite_query.py DATABASE SQL SERVER SERVER..."""

import sys

import apsw

from pcbr.client import Client


class ReadOnlyFile:
    """What SQLite needs of a database that never changes."""

    def __init__(self, file):
        self.file = file

    def xRead(self, amount, offset):
        self.file.seek(offset)
        return self.file.read(amount)

    def xFileSize(self):
        return self.file.seek(0, 2)

    def xFileControl(self, operation, pointer):
        return False

    def xClose(self):
        self.file.close()


class Files(apsw.VFS):
    def __init__(self, file):
        self.name, self.file = f"pcbr-{id(self)}", file
        super().__init__(self.name, base="")

    def xOpen(self, name, flags):
        if flags[0] & apsw.SQLITE_OPEN_MAIN_DB:
            return ReadOnlyFile(self.file)
        return apsw.VFSFile("", name, flags)  # a temporary file, for sorting


def connect(file):
    files, flags = Files(file), apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
    return apsw.Connection("file:private?immutable=1", flags, files.name)


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    name, query, *servers = sys.argv[1:]
    with Client(servers) as client:
        for row in connect(client.open(name, window="adaptive")).execute(query):
            print(*row, sep="\t")
