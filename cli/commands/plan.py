"""pcbr plan"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, ceil_div
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.schemes.choice import SCHEMES, choose_scheme
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=options.size, required=True, metavar="SIZE", help="of the dataset")
    add("--block", type=options.size, required=True, metavar="SIZE", help="of one retrieval")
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
        rows.append(
            (f"{name} (auto)" if scheme == best else name, *costs, f"{scheme.rate:.4g}", hidden)
        )
    bound = rate_estimate(servers, geometry.messages, count)
    whole = geometry.messages * geometry.message_bytes
    rows.append(("the paper's bound", "", format_size(block_bytes / bound), f"{bound:.4g}", ""))
    rows.append(("everything", "0 B", format_size(whole), f"{block_bytes / whole:.4g}", "everyone"))
    print(f"{describe(geometry)}; a block of {count:,} from {servers} servers\n")
    print(display.table(rows, "<>>>"), *notes, sep="\n")
