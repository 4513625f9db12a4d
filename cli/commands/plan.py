"""pcbr plan"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, ceil_div
from pcbr.core.schemes import choice
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.schemes.buckets import MAX_WANTED, Bucketed
from pcbr.core.schemes.choice import SCHEMES, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.schemes.selection import Compact
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=options.size, required=True, metavar="SIZE", help="of the dataset")
    add("--block", type=options.size, required=True, metavar="SIZE", help="of one retrieval")
    add("--batch", type=options.positive, metavar="R", help="also compare the ways to get R blocks")
    add("-N", "--servers", type=options.number, default=2, metavar="N", help="default: 2")
    add("--message-size", type=options.size, metavar="SIZE", help="default: as `pack` chooses")


def run(arguments: Namespace) -> None:
    geometry, servers = Geometry.choose(arguments.size, arguments.message_size), arguments.servers
    if not 1 <= arguments.block <= geometry.data_bytes:
        raise UsageError("--block must be at least one byte, and no larger than --size")
    count = ceil_div(arguments.block, geometry.message_bytes)
    block_bytes = count * geometry.message_bytes
    best = choose_scheme("auto", servers, geometry, count)
    rows, notes = [("scheme", "upload", "download", "rate", "hidden from")], []
    for name in SCHEMES:
        if name == "keys" and servers != 2:
            continue
        try:
            scheme = choose_scheme(name, servers, geometry, count)
        except UsageError as error:
            notes.append(f"\n{error}")
            rows.append((name, "-", "-", "-", "(past its limit)"))
            continue
        costs = format_size(scheme.upload_bytes), format_size(scheme.download_bytes)
        hidden = (
            f"any {servers - 1} together" if name == "shares" and servers > 2 else "any one server"
        )
        hidden += ", unless it breaks AES" * (name == "keys")
        rows.append(
            (f"{name} (auto)" if scheme == best else name, *costs, f"{scheme.rate:.4g}", hidden)
        )
    bound = rate_estimate(servers, geometry.messages, count)
    whole = geometry.messages * geometry.message_bytes
    rows.append(("the paper's bound", "", format_size(block_bytes / bound), f"{bound:.4g}", ""))
    rows.append(("everything", "0 B", format_size(whole), f"{block_bytes / whole:.4g}", "everyone"))
    print(f"{describe(geometry)}; a block of {count:,} from {servers} servers\n")
    print(display.table(rows, "<>>>"), *notes, sep="\n")
    if servers == 2 and best.upload_bytes > best.download_bytes:
        print("\nUpload is most of the cost, and --scheme keys removes nearly all of it.")
    if arguments.batch:
        print(f"\nA batch of {arguments.batch:,}\n\n{_batches(best, arguments.batch)}")


def _batches(plain: Scheme, retrievals: int) -> str:
    """A long batch goes out in several parts, as large as the client's memory bound allows."""
    size = min(retrievals, choice.batch_size("auto", plain, True))
    chosen = bool(choice.choose_buckets("auto", plain, size))
    ways = {
        f"a query each{'' if chosen else ' (auto)'}": (
            retrievals * plain.upload_bytes,
            retrievals * plain.download_bytes,
            choice.separate_scans(plain, retrievals),
        )
    }
    if size * plain.block_length <= MAX_WANTED:
        scheme = Compact(plain.servers, plain.messages, plain.message_bytes, plain.block_length)
        whole, rest = divmod(retrievals, size)
        parts = (whole, Bucketed(scheme, size)), (bool(rest), Bucketed(scheme, rest))
        ways[f"buckets{' (auto)' if chosen else ''}"] = (
            sum(times * each.upload_bytes for times, each in parts),
            sum(times * each.download_bytes for times, each in parts),
            sum(times * choice.bucket_scans(each) for times, each in parts),
        )
    rows = [
        (way, format_size(up), format_size(down), f"about {scans:,.1f}")
        for way, (up, down, scans) in ways.items()
    ]
    return display.table(
        [("asked as", "upload", "download", "scans by each server"), *rows], "<>>>"
    )
