"""Spellings follow Unicode 14 on every Python, or honest servers would differ in their long ids."""

import hashlib
import re
import sys
import unicodedata
from pathlib import Path
from types import SimpleNamespace

import pytest

from pcbr.core import text, unicode14, unicode14_tables
from pcbr.core.formats import spelling

EVERY_CHARACTER = "".join(map(chr, range(sys.maxunicode + 1)))
SHAKING_FACE = "\U0001fae8"  # since Unicode 15
NEW_MARK = "\U00010efd"  # since Unicode 15, with the combining class of a dot below
NEW_LETTER = "\U000105d2"  # since Unicode 16, where it composes with a dot above
NEW_COMPOSITE = "\U000105c9"


def digest(spelt):
    return hashlib.sha256(spelt.encode("utf-8", "surrogatepass")).hexdigest()[:16]


def test_every_character_is_spelt_as_on_python_3_11():
    """The digests are of `str.isprintable` and `unicodedata.normalize` on Python 3.11."""
    assert (
        digest(unicode14.replace_unprintable(EVERY_CHARACTER, lambda _: "")) == "6bf71390afb42f14"
    )
    # A character that decomposes, combines or lets the accent pass changes the normal form.
    in_context = "a" + "\u0307a".join(EVERY_CHARACTER[:0x30000])
    assert digest(unicode14.normalize("NFC", in_context)) == "a2eaf8a74f1ff5a6"
    assert digest(unicode14.normalize("NFD", in_context)) == "7575402bc9dd710b"


class NewerText(str):
    """A string of a Python to which the shaking face is printable."""

    def isprintable(self):
        return str(self).replace(SHAKING_FACE, "").isprintable()


def test_a_newer_python_prints_no_more():
    assert text.printable(NewerText(f"{SHAKING_FACE}.txt")) == r"\xf0\x9f\xab\xa8.txt"


@pytest.fixture
def newer_unicodedata(monkeypatch):
    """Stand in a `unicodedata` that knows the new mark and the new letter."""
    real_normalize = unicodedata.normalize

    def normalize(form, given):
        known = given.replace(NEW_MARK, "\u0316").replace(NEW_COMPOSITE, f"{NEW_LETTER}\u0307")
        normal = real_normalize(form, known).replace("\u0316", NEW_MARK)
        if form == "NFC":
            return normal.replace(f"{NEW_LETTER}\u0307", NEW_COMPOSITE)
        return normal

    monkeypatch.setattr(unicodedata, "normalize", normalize)


@pytest.mark.parametrize("name", [f"a{NEW_MARK}\u0301", f"{NEW_LETTER}\u0307", NEW_COMPOSITE])
def test_a_newer_python_normalises_no_more(newer_unicodedata, name):
    assert {unicodedata.normalize(form, name) for form in ("NFC", "NFD")} != {name}
    decomposed = f"e\u0301{name}e\u0301".encode()
    composed = f"\u00e9{name}\u00e9".encode()
    assert spelling.candidates(decomposed)[1] == composed
    assert spelling.UNDO[spelling.Kind.COMPOSED](composed) == decomposed


def test_only_names_with_another_spelling_are_respelt():
    names = [name.encode() for name in ("a", "e\u0301", "\u00fc", SHAKING_FACE)]
    index = SimpleNamespace(names=names, find=lambda name: None)
    assert spelling.respelt(index) == {
        spelling.Kind.COMPOSED: {"\u00e9".encode(): 1},
        spelling.Kind.PRINTED: {rb"\xf0\x9f\xab\xa8": 3},
    }


def test_the_typescript_client_has_the_same_tables():
    source = Path(__file__).parents[2] / "client/typescript/src/files/unicode14-tables.ts"
    tables = re.findall("`([^`]*)`", source.read_text())
    assert tables == [unicode14_tables.INVISIBLE, unicode14_tables.UNASSIGNED]
