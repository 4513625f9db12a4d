"""A read of 64 MiB in headless Chromium, beside the Python client on the same servers."""

import hashlib
from functools import partial

from benchmarks.common import MIB, ROOT, random_dataset, report
from benchmarks.reads.plain_page import plain_page
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.gpu_kernels.measure import interleaved

BUNDLE = ROOT / "client/typescript/dist/pcbr.min.js"
OFFSET = 123_456_789
LENGTH = 64 * MIB
SETUP = """const { Client, privateUrls } = await import("/pcbr.js");
const [client, url] = [await Client.connect(servers), await privateUrls("/worker.js")];
self.direct = (offset, length) => client.read(offset, length);
self.worker = async (offset, length) => {
  const headers = { range: `bytes=${offset}-${offset + length - 1}` };
  return (await fetch(url("input"), { headers })).arrayBuffer();
};"""


def main() -> None:
    with (
        random_dataset() as dataset,
        local_servers(dataset.path, 2, "--web=127.0.0.1:0") as servers,
        Client([server.address for server in servers]) as client,
    ):
        urls = [server.web for server in servers]
        worker = f'import {{ answerPrivately }} from "/pcbr.js"; answerPrivately({urls})'
        with plain_page({"/pcbr.js": BUNDLE.read_text(), "/worker.js": worker}) as run:
            run(f"const servers = {urls}; {SETUP}")
            expected = dataset.data.reshape(-1)[OFFSET:][:LENGTH].tobytes()
            assert client.read(OFFSET, LENGTH) == expected
            tasks = {"Python": partial(client.read, OFFSET, LENGTH)}
            for way, label in ("direct", "Chromium"), ("worker", "by the service worker"):
                digest = f"crypto.subtle.digest('SHA-256', await {way}({OFFSET}, {LENGTH}))"
                got = run(f"return [...new Uint8Array(await {digest})]")
                assert bytes(got) == hashlib.sha256(expected).digest()
                # Each turn reads somewhere else, so that no cached window serves it.
                uncached = f"(self.turn = ((self.turn ?? 0) + 1) % 11) * {80 * MIB} + 12345"
                tasks[label] = partial(run, f"await {way}({uncached}, {LENGTH})")
            seconds = interleaved(tasks, 11)
    rows = [(way, f"{s * 1e3:.0f}", f"{s / seconds['Python']:.2f}") for way, s in seconds.items()]
    report("64 MiB of 1 GiB", [("", "ms", "ratio"), *rows])


if __name__ == "__main__":
    main()
