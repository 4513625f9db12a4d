"""A dataset on this machine, for the commands that otherwise ask servers."""

from argparse import Namespace
from pathlib import Path

from pcbr.core.errors import DatasetError, UsageError
from pcbr.core.formats.manifest import Pin
from pcbr.services.datasets.dataset import Dataset, open_dataset


def open_local(path: Path, arguments: Namespace) -> Dataset:
    """Open the dataset at `path`, and hold it to the id of --dataset if there is one."""
    if arguments.server or arguments.config:
        raise UsageError("give either a local dataset or servers, not both")
    dataset = open_dataset(path)
    if arguments.dataset is not None:
        pin = Pin.parse(arguments.dataset)
        derived = dataset.derive()
        summary = derived.summary.stored if derived else b""
        if pin.id != dataset.manifest.id or not pin.admits(summary):
            raise DatasetError(f"{path} is not the dataset that --dataset names; check both")
    return dataset


def long_id(dataset: Dataset) -> str:
    """The long id, or the short one for a dataset with too many names to have a summary."""
    derived = dataset.derive()
    return derived.summary.long_id if derived else dataset.manifest.id
