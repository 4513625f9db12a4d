"""The recipes of docs/files.md as they stand there, and programs that list the gateway."""

import os
import re
import subprocess
import sys
import zipfile

import fsspec
import numpy as np
import pandas
import pytest
import xarray
import zarr
from support.network.relay import Relay
from support.processes.running import ROOT, Listener, Servers, flags

from pcbr.client.retrieval import joining
from pcbr.services.datasets.pack import pack

SECTION = (ROOT / "docs/files.md").read_text().partition("## Recipes")[2].partition("\n## ")[0]
RECIPES = dict(re.findall(r"### (.*?)\n.*?```python\n(.*?)```", SECTION, re.DOTALL))
PRINTED = {
    "pandas": "45",
    "DuckDB": "[(45,)]",
    "zarr and xarray": "4950.0",
    "Worker processes": "[10, 10]",
    "Chained URLs": "45",
}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    (files := tmp_path_factory.mktemp("recipes") / "files").mkdir()
    table = pandas.DataFrame({"value": range(10)})
    table.to_parquet(files / "table.parquet")
    for year in 2020, 2021:
        (files / f"years/y={year}").mkdir(parents=True)
        table.to_csv(files / f"years/y={year}/a.csv", index=False)
    with zipfile.ZipFile(files / "archive.zip", "w") as archive:
        archive.writestr("inner.csv", table.to_csv())
    grid = xarray.Dataset({"heat": ("x", np.arange(400.0))})
    grid.to_zarr(files / "grid.zarr", encoding={"heat": {"chunks": (10,)}}, consolidated=False)
    pack(files, files.with_name("dataset"))
    with Servers(files.with_name("dataset"), 2) as started:
        yield started


@pytest.mark.parametrize("name", PRINTED)
def test_recipe(servers, tmp_path, name):
    (script := tmp_path / "recipe.py").write_text(RECIPES[name])
    environment = os.environ | {"PCBR_SERVERS": ",".join(servers.addresses)}
    printed = subprocess.check_output([sys.executable, script], env=environment, text=True)
    assert printed.strip() == PRINTED[name] and RECIPES.keys() == PRINTED.keys()


def test_a_slice_of_zarr_goes_out_in_batches(servers, enter, monkeypatch):
    """Groups wait far longer than they really do, so that a busy machine splits few."""
    for wait in "LONE_WAIT_SECONDS", "QUIET_SECONDS", "LONGEST_WAIT_SECONDS":
        monkeypatch.setattr(joining, wait, 0.2)
    relay = enter(Relay(servers.addresses[0]))
    options = {"servers": [relay.address, servers.addresses[1]], "scheme": "compact"}
    heat = zarr.open("pcbr://grid.zarr/heat", mode="r", storage_options=options)
    relay.seen()
    assert heat[:].tolist() == list(range(400))
    sizes = [len(request.queries) for request in relay.requests]
    assert sum(sizes) == 40 and len(sizes) <= 20


def test_globs_and_xarray_through_the_gateway(servers, enter, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    gateway = enter(Listener("gateway", "--listen=127.0.0.1:0", *flags(servers.addresses)))
    url = f"http://{gateway.address}"
    found = fsspec.filesystem("http").glob(f"{url}/years/y=*/*.csv")
    assert found == [f"{url}/years/y={year}/a.csv" for year in (2020, 2021)]
    assert float(xarray.open_zarr(f"{url}/grid.zarr", consolidated=False).heat[7]) == 7
