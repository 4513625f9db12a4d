"""What real web pages do, as scripts that read each file from `url(name)`."""

import json
from contextlib import contextmanager

from support.processes.chromium import PACKAGE, Host

MAP_ZOOM = 7
LIBRARIES = "leaflet/dist/leaflet.js", "pmtiles/dist/pmtiles.js"

# The map is 6 tiles by 4, centred on a tile's corner. The result counts the tiles that decoded.
SHOW_MAP = """async ([name, zoom]) => {
  const frame = document.body.appendChild(document.createElement("div"));
  frame.style = "width: 1500px; height: 1000px; position: relative; overflow: hidden";
  const map = L.map(frame);
  map.setView(map.unproject([41 * 256, 50 * 256], zoom), zoom);
  const layer = pmtiles.leafletRasterLayer(new pmtiles.PMTiles(url(name)), {});
  await new Promise((resolve) => layer.on("load", resolve).addTo(map));
  const tiles = [...frame.querySelectorAll("img.leaflet-tile")];
  await Promise.all(tiles.map((tile) => tile.decode()));
  return tiles.length;
}"""

SHOW_PICTURES = """async (names) => {
  const pictures = names.map((name) => Object.assign(new Image(), { src: url(name) }));
  document.body.append(...pictures);
  await Promise.all(pictures.map((picture) => picture.decode()));
  return pictures.length;
}"""

FETCH_LENGTH = """async ([name, headers]) => {
  const reply = await fetch(url(name), { headers });
  return (await reply.arrayBuffer()).byteLength;
}"""


@contextmanager
def _page_with_libraries(browser, host):
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(host.url)
        for library in LIBRARIES:
            page.add_script_tag(path=PACKAGE / "node_modules" / library)
        yield page


@contextmanager
def private_page(browser, servers, **options):
    """A web page whose `url` leads to a new service worker, which has those options."""
    with Host() as host, _page_with_libraries(browser, host) as page:
        host.files["/worker.js"] = (
            'import { answerPrivately } from "/pcbr.js";'
            f"answerPrivately({json.dumps(servers)}, {json.dumps(options)});"
        )
        page.evaluate("""async () => {
          const { privateUrls } = await import("/pcbr.js");
          self.url = await privateUrls("/worker.js");
        }""")
        yield page


@contextmanager
def public_page(browser, address):
    """A web page whose `url` leads to a plain web server."""
    with Host() as host, _page_with_libraries(browser, host) as page:
        # With its cache on, Chromium sends the requests for ranges of one URL one at a time.
        debugger = page.context.new_cdp_session(page)
        debugger.send("Network.enable")
        debugger.send("Network.setCacheDisabled", {"cacheDisabled": True})
        page.evaluate("(address) => { self.url = (name) => `http://${address}/${name}` }", address)
        yield page
