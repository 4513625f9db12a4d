"""The releases, which `make test-extended` installs, and today's code, behind one interface."""

import json
import os
import pickle
import site
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from support.processes.running import ROOT

PROBE = Path(__file__).with_name("release_probe.py")

_NODE_PROGRAM = """
const [entry, servers, options, calls] = JSON.parse(process.argv[1]);
const client = await (await import(entry)).Client.connect(servers, options);
console.log(client.info.id);
for (const [method, ...values] of calls) {
  console.log(Buffer.from(await client[method](...values)).toString("hex"));
}
client.close();
"""


def _output(command, **options):
    result = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


@dataclass(frozen=True)
class Version:
    python: tuple[str, ...]
    typescript: Path

    @property
    def launcher(self):
        return [*self.python, "-m", "pcbr.cli"]

    def probe(self, function, *arguments):
        """The result of a function of release_probe.py, run on this version."""
        return pickle.loads(_output([*self.python, PROBE, function], input=pickle.dumps(arguments)))

    def node(self, addresses, calls, **options):
        """The id that the TypeScript client agrees on, and the bytes of each call."""
        entry = (self.typescript / "dist/index.js").as_uri()
        task = json.dumps([entry, addresses, options, calls])
        output = _output(["node", "--input-type=module", "--eval", _NODE_PROGRAM, task])
        dataset_id, *results = output.decode().splitlines()
        return dataset_id, [bytes.fromhex(result) for result in results]


def folder_of(commit):
    return ROOT / f".venv/release-{commit}"


def _release(commit):
    """`pcbr` is a namespace package, so PYTHONPATH alone would merge it with today's.

    Under -S no .pth file is read, which hides the editable install and leaves the dependencies.
    """
    folder = folder_of(commit)
    path = os.pathsep.join([str(folder / "python"), *site.getsitepackages()])
    python = "env", f"PYTHONPATH={path}", sys.executable, "-S", "-P"
    return Version(python, folder / "source/client/typescript")


RELEASES = {commit: _release(commit) for commit in ("c48c8f4", "76995e9")}  # as in the Makefile
TODAY = Version((sys.executable, "-P"), ROOT / "client/typescript")
