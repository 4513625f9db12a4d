"""Scattered pages over the home link, from a dataset that is larger than this machine's memory."""

import shutil
from contextlib import ExitStack

import psutil

from benchmarks.common import GIB, report, scratch
from benchmarks.links.regions import HEADINGS, READS, REGION_BYTES, Site, summarise
from pcbr.core.text import format_size

MEMORY_BYTES = psutil.virtual_memory().total
DATASET_BYTES = MEMORY_BYTES * 5 // 4 // REGION_BYTES * REGION_BYTES
SPARE_DISK_BYTES = 5 * GIB


def main() -> None:
    with scratch() as folder, ExitStack() as stack:
        needed_bytes = DATASET_BYTES + SPARE_DISK_BYTES
        free_bytes = shutil.disk_usage(folder).free
        if free_bytes < needed_bytes:
            print(
                f"\nNot run: it needs {format_size(needed_bytes)} of disk, and {folder.parent} has "
                f"{format_size(free_bytes)}. TMPDIR chooses another folder."
            )
            return
        site = Site(stack, folder, DATASET_BYTES, f"--max-region={REGION_BYTES}")
        samples = [site.read_a_page() for _ in range(READS)]

    # Most regions are still in memory, so the median of all reads says little about the disk.
    from_disk = [sample for sample in samples if sample.disk_bytes >= REGION_BYTES // 4]
    rows = [["reads", *HEADINGS], [f"all {len(samples)}", *summarise(samples)]]
    if from_disk:
        rows.append([f"the {len(from_disk)} from disk", *summarise(from_disk)])
    sizes = f"{format_size(DATASET_BYTES)}, with {format_size(MEMORY_BYTES)} of memory"
    report(f"A scattered 4 KiB page of {sizes}", rows)


if __name__ == "__main__":
    main()
