"""Tables as people save them, and what `pack --records` makes of them."""

import hashlib
import io
import json
import random

import pytest
from support.processes.running import fails, pcbr

from pcbr.core.errors import MalformedTableError, UsageError
from pcbr.core.formats.records import find_value
from pcbr.services.datasets.records.collecting import collect
from pcbr.services.datasets.records.placing import build_table
from pcbr.services.datasets.records.reading import read_table

CLEAN = 'id,note\n007,1.10\ncaf\u00e9,"a,b"\nx y,"two\nlines"\nlast,\n'
RECORDS = {"007": "1.10", "caf\u00e9": "a,b", "x y": "two\nlines", "last": ""}


def built(content, key=None, value=None, ignore_case=False, message_bytes=None):
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    records = collect(read_table(file, key, value).rows, ignore_case)
    return build_table(records, ignore_case, message_bytes)


def look_up(table, key):
    header, messages = table
    start, tag = header.locate(key.encode())
    block = messages[start : start + header.block_length].tobytes()
    value = find_value(block, tag, header.message_bytes)
    return None if value is None else value.decode()


def json_lines(records):
    return "".join(json.dumps({"id": key, "note": value}) + "\n" for key, value in records.items())


SPELLINGS = {
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "no last newline": CLEAN.rstrip("\n"),
    "empty rows": "\n" + CLEAN.replace("\n007", "\n\n,\n  \n007") + ",\n",
    "title": "Export of id, 2026\n\n" + CLEAN,
    "semicolons": 'id;note\n007;1.10\ncaf\u00e9;a,b\nx y;"two\nlines"\nlast;\n',
    "tabs": 'ID\tnote\n007\t1.10\ncaf\u00e9\ta,b\nx y\t"two\nlines"\nlast\t\n',
    "spaces": 'id, note\n007, 1.10\ncaf\u00e9,"a,b"\nx y, "two\nlines"\nlast, \n',
    "declared": 'sep=~\nid~note\n007~1.10\ncaf\u00e9~a,b\nx y~"two\nlines"\nlast~\n',
    "shuffled, repeated": 'note,id\n,last\n"two\nlines","x y"\n"a,b",caf\u00e9\n1.10,007\n,last',
    "empty columns": ',id,note,\n,007,1.10,\n,caf\u00e9,"a,b",\n,x y,"two\nlines",\n,last,,\n',
    "JSON Lines": json_lines(RECORDS).replace('"1.10"', "1.10"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(spelling):
    table = built(SPELLINGS[spelling], "id")
    assert table[1].tobytes() == built(CLEAN, "id")[1].tobytes()
    assert {key: look_up(table, key) for key in RECORDS} == RECORDS
    assert look_up(table, "7") is None and look_up(table, "id") is None


@pytest.mark.parametrize(
    ("content", "columns", "records"),
    [
        ("a\nb, c\n\nd\n", (), {"a": "", "b, c": "", "d": ""}),
        ("http://a/b\nhttp://c:80/\n", (), {"http://a/b": "", "http://c:80/": ""}),
        ('"a"\n"b"\n', (), {"a": "", "b": ""}),
        ("Li, Wei\nKim, Bo\n", (0,), {"Li, Wei": "", "Kim, Bo": ""}),
        ("00AB12CD34:7\n99EF12CD34:08\n", (), {"00AB12CD34": "7", "99EF12CD34": "08"}),
        ("ann:1\nbo:2\n", (1,), {"ann": "1", "bo": "2"}),
        ("a, 1\nb, 2\n", (), {"a": "1", "b": "2"}),
        ("1|a|x\n2|b|y\n", (2, 3), {"a": "x", "b": "y"}),
        ("a,1,x\n", (), {"a": '{"2":"1","3":"x"}'}),
        ("k,b,a\nx,01,\u00e9\n", ("k",), {"x": '{"a":"\u00e9","b":"01"}'}),
        ("word\napple\n", ("word",), {"apple": ""}),
        ('{"k":7,"b":[1.0,null],"a":true}\n', ("k",), {"7": '{"a":true,"b":[1.0,null]}'}),
    ],
)
def test_formats_and_columns(content, columns, records):
    table = built(content, *columns)
    assert table[0].record_count == len(records)
    assert {key: look_up(table, key) for key in records} == records


@pytest.mark.parametrize(
    ("content", "columns", "error"),
    [
        ('a,"1\n1"\nb,2\na,3\n', (), "line 4: its key 'a' has another value on line 1"),
        ("Title\na,1\nb,2\n", (), "line 1: the table has 2 columns, but it has 1.* title"),
        ("t\nk,v\na,1\nb,2,3\n", ("k",), "line 4: the table has 2 columns, but it has 3"),
        ("a,1\n,2\n", (), "line 2: its key is empty"),
        ("a,1\nb ,2\n", (), "line 2: its key has spaces"),
        ("a\nb \n", (), "line 2: its key has spaces"),
        ('a,1\nb,2\nc,"3\n', (), "line 3: it is not valid CSV"),
        ("k,v,\na,1,\nb,2,3\n", ("k",), "line 3: .* without a name"),
        (b"a,1\n\xe9,2\n", (), "line 2: it is not UTF-8"),
        ("a,1\n".encode("utf-16-le"), (), "line 1: it holds a zero byte"),
        ("a;1,5\nb;2,5\n", (), "could be split at ',' or at ';'"),
        ("k,v\na,1\n", ("key",), "no header names 'key'"),
        ("a,1\n", (3,), "no column '3'"),
        ('{"k":"a","v":1}\n{"v":2}\n', (), "line 2: 'k' is missing"),
        ('{"k":"a","v":1}\n{"k":"b","v":2,"w":3}\n', (), "line 2: it has more fields"),
        ('[{"k": 1}]', (), "JSON array"),
        ('{"apple":"fruit","leek":"vegetable"}\n', (), "single JSON object"),
        ('{\n  "apple": "fruit"\n}\n', (), "single JSON object"),
        ("k,v\n", ("k",), "no records"),
        ("\n", (), "empty"),
        ("x" * 65_536, (), "line 1: a key has 1 to 65,535 bytes"),
        ("a," + "x" * (2**20 + 1), (), "line 1: its value is longer than 1 MiB"),
    ],
    ids=range(22),
)
def test_a_fault_is_an_error_that_says_where(content, columns, error):
    with pytest.raises(UsageError, match=error):
        built(content, *columns)


def test_ignoring_case_folds_ascii_alone():
    table = built("Ab,1\nab,1\n\u00c9,2\n", ignore_case=True)
    assert [look_up(table, key) for key in ("aB", "\u00c9", "\u00e9")] == ["1", "2", None]
    with pytest.raises(UsageError, match=r"line 2: .* line 1"):
        built("Ab,1\nab,2\n", ignore_case=True)


@pytest.mark.parametrize(("longest", "count"), [(0, 3000), (130, 3000), (17_000, 200), (2**20, 3)])
def test_every_record_is_found_and_no_other(longest, count):
    rng = random.Random(longest)
    lengths = [longest, *(rng.choice([0, 126, 127, 16_382, 16_383, 9]) for _ in range(count))]
    records = {f"k{n}": f"{n}v" * min(length, longest) for n, length in enumerate(lengths)}
    records = {key: value[: len(value) // len(key)] for key, value in records.items()}
    for message_bytes in None, 1001:
        table = built(json_lines(records), message_bytes=message_bytes)
        assert all(look_up(table, key) == value for key, value in records.items())
        assert all(look_up(table, f"no {n}") is None for n in range(100))


def test_the_command_says_what_it_read_and_what_a_look_up_costs(tmp_path):
    hashes = [hashlib.sha1(b"%d" % n).hexdigest() for n in range(2000)]
    content = "".join(f"{each}:{n}\n" for n, each in enumerate(hashes)).encode()
    result = pcbr("pack", "-", "--records", "-o", tmp_path / "table", input=content)
    for words in "by ':', with no header", "2,000 records", "one look-up", "--ignore-case":
        assert words in result.stderr
    assert "--scheme keys" not in result.stderr  # whose upload would be larger here
    # Every machine and every later release must give this id.
    dataset_id = result.stdout.decode().strip()
    assert dataset_id == "e0cd8921e0ef7aaf6137dfd6d3ff6b22f0c4266b362e6e205305c14928d59a46"


def test_mistakes_leave_nothing_behind(tmp_path):
    (tmp_path / "table.csv").write_text("a,1\na,2\n")
    output = "-o", tmp_path / "out"
    assert "line 2" in fails("pack", tmp_path / "table.csv", "--records", *output)
    assert "add --records" in fails("pack", tmp_path / "table.csv", "--key=1", *output)
    assert "cannot read" in fails("pack", tmp_path, "--records", *output)
    assert not (tmp_path / "out").exists()


def test_a_record_that_its_block_cuts_off_is_an_error_and_not_absent():
    header, messages = built("long," + "v" * 600, message_bytes=256)
    start, tag = header.locate(b"long")
    too_short = messages[start : start + header.block_length - 1].tobytes()
    with pytest.raises(MalformedTableError, match="beyond its block"):
        find_value(too_short, tag, 256)
