"""`make demo-web`: two servers and a web page, all on loopback, until Ctrl-C."""

import json
import shutil
import signal
import sys
from argparse import ArgumentParser
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

from atlas import write_atlas
from landscape import random_heights, write_files

from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.services.datasets.pack import pack

HERE = Path(__file__).parent
PACKAGE = HERE / "../../client/typescript"
LIBRARIES = (
    "dist/pcbr.min.js",
    "node_modules/leaflet/dist/leaflet.css",
    "node_modules/leaflet/dist/leaflet.js",
    "node_modules/pmtiles/dist/pmtiles.js",
)


def serve(folder: Path, host: ThreadingHTTPServer) -> None:
    """Make the dataset and the site in `folder`, start the servers, and let `host` serve."""
    print("Making a video and some maps...", file=sys.stderr)
    heights = random_heights()
    write_files(heights, folder / "files")
    write_atlas(heights, folder / "files/atlas.pmtiles")
    pack(folder / "files", folder / "dataset")
    site = shutil.copytree(HERE / "site", folder / "site")
    for library in LIBRARIES:
        shutil.copy(PACKAGE / library, site)
    with local_servers(folder / "dataset", 2, "--web=127.0.0.1:0") as servers:
        with Client([server.address for server in servers]) as client:
            settings = {"servers": [server.web for server in servers], "dataset": client.long_id()}
        (site / "settings.js").write_text(f"export default {json.dumps(settings)};\n")
        print("Open this in a browser. Ctrl-C stops it.", file=sys.stderr)
        print(f"listening on http://127.0.0.1:{host.server_port}/", flush=True)
        host.serve_forever()


class SiteHandler(SimpleHTTPRequestHandler):
    def end_headers(self) -> None:
        self.send_header("Cache-Control", "no-store")  # the next run has other servers
        super().end_headers()

    def log_message(self, *arguments: object) -> None:
        pass


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="of the page; default: a free one")
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), TemporaryDirectory(prefix="pcbr-demo-") as name:
        handler = partial(SiteHandler, directory=f"{name}/site")
        try:
            host = ThreadingHTTPServer(("127.0.0.1", port), handler)
        except (OSError, OverflowError) as error:
            sys.exit(f"cannot listen on port {port} ({error}); leave out --port for a free one")
        with host:
            serve(Path(name), host)


if __name__ == "__main__":
    main()
