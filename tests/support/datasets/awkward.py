"""A folder as people have them."""

import os
import random

WINDOW = 1000
BIG = random.Random(0).randbytes(20 * WINDOW + 7)
FILES = {
    "big.bin": BIG,
    "empty": b"",
    "docs/a b%20#?.txt": b"reserved characters",
    "docs/caf\u00e9.txt": b"composed",
    "docs/re\u0301sume\u0301.txt": b"decomposed",
    "docs/deep/page.html": b"<script>document.title = 'ran'</script>",
    "docs.txt": b"sorts between a folder's name and its files",
    "both/\u00e9": b"one",
    "both/e\u0301": b"other",
    os.fsdecode(b"latin-\xe9"): b"not UTF-8",
    '<b>"\x1b[2J\n&': b"hostile",
}
