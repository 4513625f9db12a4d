"""Says whether a password has leaked. Usage: check_password.py SERVER SERVER...

It asks for the password, or reads it from stdin. The servers hold a table of SHA-1 hashes with
counts: pcbr pack examples/leaked.txt --records --ignore-case -o DATASET
"""

import sys
from getpass import getpass
from hashlib import sha1

from pcbr.client import Client

servers = sys.argv[1:]
if len(servers) < 2:
    sys.exit(__doc__)
if sys.stdin.isatty():
    password = getpass().encode()
else:
    password = sys.stdin.buffer.readline().rstrip(b"\r\n")

with Client(servers) as client:
    count = client.lookup(sha1(password).hexdigest().upper())

# The client has hung up, so no server can time what is done with the result.
if count is None:
    print("not in the table")
else:
    print(f"leaked {int(count):,} times")
