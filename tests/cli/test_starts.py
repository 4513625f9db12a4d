"""Comments in a file of starts are skipped, and a spreadsheet's error cells are not."""

import pytest

from pcbr.cli.inputs.starts import read_starts
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry

ERRORS = ["#N/A", "#DIV/0!", "#REF!", "#NAME?", "#VALUE!", "#SPILL!", "#NV", "#¡VALOR!", "#ЗНАЧ!"]


def read_around(folder, line):
    (folder / "starts").write_text(f"1\n{line}\n2\n", "utf-8", newline="\r\n")
    return list(read_starts(folder / "starts", Geometry(100, 10), 1))


@pytest.mark.parametrize("line", [*ERRORS, " #n/a ", "#N/A,,", ";#NUM!;x", "#N/A # lost"])
def test_an_error_cell_is_refused(tmp_path, line):
    with pytest.raises(UsageError, match="line 2: this is a spreadsheet's error"):
        read_around(tmp_path, line)


@pytest.mark.parametrize("line", ["#", "# N/A", "#TODO", "#why?", "#I/O first", "#####", "#7"])
def test_a_comment_is_skipped(tmp_path, line):
    assert read_around(tmp_path, line) == [1, 2]
