"""pcbr plan"""

from argparse import ArgumentParser, Namespace
from typing import NamedTuple

from pcbr.cli import display, options, regions
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, ceil_div
from pcbr.core.regions import Grid
from pcbr.core.schemes import choice
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.schemes.buckets import MAX_WANTED, Bucketed
from pcbr.core.schemes.choice import SCHEMES, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.schemes.selection import Compact
from pcbr.core.text import format_size


class _BatchCost(NamedTuple):
    upload_bytes: int
    download_bytes: int
    scans: float  # by each server


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=options.size, required=True, metavar="SIZE", help="of the dataset")
    add("--block", type=options.size, required=True, metavar="SIZE", help="of one retrieval")
    add("--batch", type=options.positive, metavar="R", help="also compare the ways to get R blocks")
    add("-N", "--servers", type=options.number, default=2, metavar="N", help="default: 2")
    add("--message-size", type=options.size, metavar="SIZE", help="default: as `pack` chooses")
    regions.add_option(parser)


def run(arguments: Namespace) -> None:
    geometry = Geometry.choose(arguments.size, arguments.message_size)
    servers = arguments.servers
    if not 1 <= arguments.block <= geometry.data_bytes:
        raise UsageError("--block must be at least one byte, and no larger than --size")
    block_length = ceil_div(arguments.block, geometry.message_bytes)
    grid = Grid.of(geometry, arguments.region, block_length)
    has_regions = grid.count > 1
    covered = geometry  # the messages that one query covers
    if has_regions:
        covered = Geometry(len(grid.extent(0)) * geometry.message_bytes, geometry.message_bytes)
    best = choose_scheme("auto", servers, covered, block_length)
    comparison = _compare_schemes(covered, best, is_region=has_regions)
    print(f"{describe(geometry)}; a block of {block_length:,} from {servers} servers")
    if arguments.region is not None:
        print(regions.describe_regions(geometry, arguments.region, block_length))
    if has_regions:
        print(_describe_extents(grid, geometry.message_bytes))
    print(f"\n{comparison}")
    if servers == 2 and best.upload_bytes > best.download_bytes:
        print("\nUpload is most of the cost, and --scheme keys removes nearly all of it.")
    if arguments.batch:
        title = f"A batch of {arguments.batch:,}"
        if has_regions:
            title += " within one region, in scans of that region"
        print(f"\n{title}\n\n{_compare_batches(best, arguments.batch)}")


def _describe_extents(grid: Grid, message_bytes: int) -> str:
    usual = format_size(len(grid.extent(0)) * message_bytes)
    last = format_size(len(grid.extent(grid.count - 1)) * message_bytes)
    if last == usual:
        return f"a query covers {usual}"
    return f"a query covers {usual}, or {last} in the last region"


def _compare_schemes(geometry: Geometry, best: Scheme, is_region: bool) -> str:
    """A table of each scheme's cost for one block, and a note on each that is past its limit."""
    rows = [("scheme", "upload", "download", "rate", "hidden from")]
    notes = []
    for name in SCHEMES:
        if name == "keys" and best.servers != 2:
            continue
        try:
            scheme = choose_scheme(name, best.servers, geometry, best.block_length)
        except UsageError as error:
            notes.append(str(error))
            rows.append((name, "-", "-", "-", "(past its limit)"))
            continue
        label = _label(name, is_auto=scheme == best)
        upload = format_size(scheme.upload_bytes)
        download = format_size(scheme.download_bytes)
        hidden_from = _hidden_from(name, best.servers)
        rows.append((label, upload, download, f"{scheme.rate:.4g}", hidden_from))

    block_bytes = best.block_length * geometry.message_bytes
    bound = rate_estimate(best.servers, geometry.messages, best.block_length)
    rows.append(("the paper's bound", "", format_size(block_bytes / bound), f"{bound:.4g}", ""))
    all_bytes = geometry.messages * geometry.message_bytes
    trivial_rate = block_bytes / all_bytes
    trivial_label = "the whole region" if is_region else "everything"
    rows.append((trivial_label, "0 B", format_size(all_bytes), f"{trivial_rate:.4g}", "everyone"))
    return "\n\n".join([display.table(rows, "<>>>"), *notes])


def _hidden_from(scheme_name: str, servers: int) -> str:
    if scheme_name == "shares" and servers > 2:
        return f"any {servers - 1} together"
    if scheme_name == "keys":
        return "any one server, unless it breaks AES"
    return "any one server"


def _label(name: str, is_auto: bool) -> str:
    return f"{name} (auto)" if is_auto else name


def _compare_batches(scheme: Scheme, retrievals: int) -> str:
    """A table of what many retrievals cost as a query each, and as buckets."""
    # Many retrievals go out as several batches, each as large as the client's memory bound allows.
    batch_size = min(retrievals, choice.batch_size("auto", scheme, True))
    auto_uses_buckets = bool(choice.choose_buckets("auto", scheme, batch_size))
    separate_cost = _BatchCost(
        retrievals * scheme.upload_bytes,
        retrievals * scheme.download_bytes,
        choice.separate_scans(scheme, retrievals),
    )
    costs = {_label("a query each", not auto_uses_buckets): separate_cost}
    if batch_size * scheme.block_length <= MAX_WANTED:
        costs[_label("buckets", auto_uses_buckets)] = _bucket_cost(scheme, retrievals, batch_size)

    rows = [("asked as", "upload", "download", "scans by each server")]
    for label, cost in costs.items():
        upload = format_size(cost.upload_bytes)
        download = format_size(cost.download_bytes)
        rows.append((label, upload, download, f"about {cost.scans:,.1f}"))
    return display.table(rows, "<>>>")


def _bucket_cost(scheme: Scheme, retrievals: int, batch_size: int) -> _BatchCost:
    compact = Compact(scheme.servers, scheme.messages, scheme.message_bytes, scheme.block_length)
    full_batches, left_over = divmod(retrievals, batch_size)
    batches = [(full_batches, Bucketed(compact, batch_size))]
    if left_over:
        batches.append((1, Bucketed(compact, left_over)))
    return _BatchCost(
        sum(times * batch.upload_bytes for times, batch in batches),
        sum(times * batch.download_bytes for times, batch in batches),
        sum(times * choice.bucket_scans(batch) for times, batch in batches),
    )
