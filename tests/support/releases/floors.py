"""Prints pip constraints: the oldest version of each dependency that pyproject.toml allows."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["fsspec"]:
        if not (floor := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
            sys.exit(f"pyproject.toml: give {requirement!r} a floor, as in name>=1.2")
        print(f"{floor[1]}=={floor[2]}")
