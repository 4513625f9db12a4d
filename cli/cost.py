"""What a client's retrievals have cost, in one line."""

from pcbr.cli import connect
from pcbr.client import Client, Traffic
from pcbr.core.regions import Grid
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.text import format_size

_NOTICEABLE_BYTES = 8 << 10


def describe_cost(
    client: Client, size_class_saving: int = 0, short_id_is_pinned: bool = False
) -> str:
    """All traffic so far, and the option that would save most of it.

    `size_class_saving` is the bytes that --size-class would have taken off the blocks.
    """
    traffic = client.traffic
    servers = len(client.servers)
    downloaded_bytes = traffic.downloaded_bytes + traffic.table_bytes
    line = (
        f"{traffic.scheme} on {servers} servers, {format_size(traffic.uploaded_bytes)} up, "
        f"{format_size(downloaded_bytes)} down"
    )
    if traffic.table_bytes:
        line += f" ({format_size(traffic.table_bytes)} of it tables)"
    is_whole_dataset = traffic.block_length == client.info.messages
    if is_whole_dataset:
        line += ", as the whole dataset"
    rate = traffic.retrieved_bytes / downloaded_bytes
    geometry = connect.geometry_of(client)
    grid = Grid.of(geometry, client.region, traffic.block_length)
    bound = rate_estimate(servers, grid.widest_extent, traffic.block_length)
    line += f", rate {rate:.3f} (the paper's bound: {bound:.3f})"

    savings = {}  # for each piece of advice, the bytes that it would save
    if size_class_saving and not is_whole_dataset:
        share_saved = min(1, size_class_saving / traffic.retrieved_bytes)
        advice = "--size-class would download far less, but shows each file's rounded size"
        savings[advice] = int(share_saved * traffic.downloaded_bytes)
    if servers == 2 and traffic.scheme != "keys" and _is_mostly_upload(traffic):
        savings["--scheme keys would upload far less, but rests on AES"] = traffic.uploaded_bytes
    if short_id_is_pinned and traffic.table_bytes > _NOTICEABLE_BYTES:
        advice = "--dataset with the long id, which `pcbr info` prints, would skip the tables"
        savings[advice] = traffic.table_bytes
    if savings:
        line += "; " + max(savings, key=savings.__getitem__)
    return line


def _is_mostly_upload(traffic: Traffic) -> bool:
    return traffic.uploaded_bytes > max(traffic.downloaded_bytes, _NOTICEABLE_BYTES)
