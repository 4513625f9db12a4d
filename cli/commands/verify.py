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
    options.add_quiet(parser)


def run(arguments: Namespace) -> None:
    explain_bus_errors(str(arguments.path))
    dataset = open_dataset(arguments.path)
    manifest = dataset.manifest
    pinned_id = arguments.dataset or Pin(manifest.id)
    if pinned_id.id != manifest.id:
        raise DatasetError(f"{dataset.path} is another dataset, {manifest.id}; {REMEDY}")
    derived = dataset.derive()
    stored_summary = derived.summary.stored if derived else b""
    if not pinned_id.admits(stored_summary):
        raise DatasetError(f"{dataset.path} has that id, but another long id; check the one given")
    with display.progress_bar("verifying", dataset.data.size) as bar:
        damaged = dataset.damaged_messages(usable_cores(), progress=bar.update)
    if damaged:
        for line in _describe_damage(dataset, damaged):
            print(printable(line))
        raise DatasetError(
            f"{len(damaged):,} of the {len(dataset.data):,} messages in {dataset.path} are "
            f"damaged; {REMEDY}"
        )
    display.say(f"whole: {describe(manifest.geometry)}")
    if derived:
        display.say(f"long id: {derived.summary.long_id}")
    print(manifest.id)


def _describe_damage(dataset: Dataset, damaged: Sequence[int]) -> Iterator[str]:
    """Yield a line for each damaged message, naming the files that have bytes in it."""
    message_bytes = dataset.data.shape[1]
    files = [file for file in dataset.index() if file.size]
    offsets = [file.offset for file in files]
    for message in damaged:
        first_byte = message * message_bytes
        last_byte = first_byte + message_bytes - 1
        first_file = bisect_right(offsets, first_byte) - 1
        last_file = bisect_right(offsets, last_byte) - 1
        names = ", ".join(file.name for file in files[first_file : last_file + 1])
        yield f"message {message} is damaged, in {names}"
