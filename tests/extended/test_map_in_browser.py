"""The real Leaflet and pmtiles libraries, reading a map through the service worker."""

from support.datasets.samples import write_raster_map
from support.processes.chromium import Host, chromium
from support.processes.running import Servers
from support.processes.web_jobs import MAP_ZOOM, SHOW_MAP, private_page

from pcbr.services.datasets.pack import pack


def test_leaflet_shows_24_tiles_in_at_most_8_calls(enter, tmp_path):
    write_raster_map(tmp_path / "map.pmtiles", MAP_ZOOM)
    pack(tmp_path / "map.pmtiles", tmp_path / "dataset")
    servers = enter(Servers(tmp_path / "dataset", 2, "--web=127.0.0.1:0"))
    relays = [enter(Host(server.web)) for server in servers]
    urls = [relay.url for relay in relays]
    page = enter(private_page(enter(chromium()), urls, window="adaptive"))

    assert page.evaluate(SHOW_MAP, ["map.pmtiles", MAP_ZOOM]) == 24
    for relay in relays:
        assert 1 <= len(relay.retrievals) <= 8
