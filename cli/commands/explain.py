"""pcbr explain"""

from argparse import ArgumentParser, Namespace
from collections import defaultdict
from string import ascii_lowercase as letters

from pcbr.cli import display, options
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, check_server_count
from pcbr.core.schemes.bounds import optimal_rate, subpacket_bounds
from pcbr.core.schemes.capacity import Capacity

_MAX_SYMBOLS = 2000


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-N", "--servers", type=options.number, default=2, metavar="N", help="default: 2")
    add("-K", "--messages", type=options.positive, default=5, metavar="K", help="default: 5")
    add("-D", "--count", type=options.positive, default=2, metavar="D", help="default: 2")
    add("--start", type=options.number, metavar="J", help="from 0; default: every start")


def run(arguments: Namespace) -> None:
    servers = arguments.servers
    messages = arguments.messages
    count = arguments.count
    check_server_count(servers)
    Geometry(messages, 1).block(arguments.start or 0, count)  # raises unless the block fits
    if _is_too_large(servers, messages, count):
        raise UsageError(
            f"that table is too large to read; keep to {len(letters)} messages and {_MAX_SYMBOLS} "
            "symbols a server, with a smaller -K or a larger -D"
        )
    lower_bound, subpackets = subpacket_bounds(servers, messages, count)
    rate = optimal_rate(servers, messages, count)
    scheme = Capacity(servers, messages, subpackets, count)
    print(
        f"N={servers}, K={messages}, D={count}: L={subpackets} subpackets a message (the lower "
        f"bound is {lower_bound}), {scheme.rows} symbols a server, rate {rate}.\n"
        "Before it is sent, each message's indices go through a secret permutation of its own."
    )
    every_start = range(messages - count + 1)
    starts = every_start if arguments.start is None else [arguments.start]
    for start in starts:
        print(f"\nStart {start}: the block is {', '.join(letters[start : start + count])}\n")
        print(_table(scheme, start))


def _is_too_large(servers: int, messages: int, count: int) -> bool:
    if messages > len(letters):
        return True
    _, subpackets = subpacket_bounds(servers, messages, count)
    symbols_per_server = count * subpackets / (servers * optimal_rate(servers, messages, count))
    return symbols_per_server > _MAX_SYMBOLS


def _table(scheme: Capacity, start: int) -> str:
    """The symbols that each server is asked for, with a line for each set of summed messages."""
    cells: dict[tuple[int, ...], list[list[str]]] = defaultdict(
        lambda: [[] for _ in range(scheme.servers)]
    )
    for server, symbol in scheme.unpermuted_symbols(start):
        summed_messages = tuple(message for message, _ in symbol)
        text = "+".join(f"{letters[message]}{index + 1}" for message, index in symbol)
        cells[summed_messages][server].append(text)

    def order_in_the_paper(summed_messages: tuple[int, ...]) -> tuple[int, int, tuple[int, ...]]:
        """Single messages come first. Sums follow by their length, and then by their column."""
        is_sum = len(summed_messages) > 1
        column = summed_messages[0] % scheme.block_length if is_sum else 0
        return len(summed_messages), column, summed_messages

    header = [f"Server {server + 1}" for server in range(scheme.servers)]
    rows = [header]
    for summed_messages in sorted(cells, key=order_in_the_paper):
        rows.append([", ".join(symbols) for symbols in cells[summed_messages]])
    return display.table(rows)
