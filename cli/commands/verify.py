"""pcbr verify"""

from argparse import ArgumentParser, Namespace
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import DatasetError
from pcbr.core.formats.manifest import Pin
from pcbr.core.text import printable
from pcbr.gpu_kernels.choice import usable_cores
from pcbr.services.datasets.dataset import REMEDY, Dataset, open_dataset
from pcbr.services.datasets.mapped import explain_bus_errors


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("path", type=options.path, metavar="DATASET")
    parser.add_argument(
        "--dataset", type=options.typed(Pin.parse), metavar="ID", help="the id it must have"
    )
    options.quiet(parser)


def run(arguments: Namespace) -> None:
    explain_bus_errors(str(arguments.path))
    dataset = open_dataset(arguments.path)
    manifest = dataset.manifest
    if (pin := arguments.dataset or Pin(manifest.id)).id != manifest.id:
        raise DatasetError(f"{dataset.path} is another dataset, {manifest.id}; {REMEDY}")
    derived = dataset.derive()
    if not pin.admits(derived.summary.stored if derived else b""):
        raise DatasetError(f"{dataset.path} has that id, but another long id; check the one given")
    with display.progress_bar("verifying", dataset.data.size) as bar:
        damaged = dataset.damaged_messages(usable_cores(), progress=bar.update)
    if damaged:
        for line in _report(dataset, damaged):
            print(printable(line))
        raise DatasetError(
            f"{len(damaged):,} of the {len(dataset.data):,} messages in {dataset.path} are "
            f"damaged; {REMEDY}"
        )
    display.say(f"whole: {describe(manifest.geometry)}")
    if derived:
        display.say(f"long id: {derived.summary.long_id}")
    print(manifest.id)


def _report(dataset: Dataset, damaged: Sequence[int]) -> Iterator[str]:
    files, size = [file for file in dataset.index() if file.size], dataset.data.shape[1]
    offsets = [file.offset for file in files]
    for message in damaged:
        first, stop = (bisect_right(offsets, message * size + byte) for byte in (0, size - 1))
        names = ", ".join(file.name for file in files[first - 1 : stop])
        yield f"message {message} is damaged, in {names}"
