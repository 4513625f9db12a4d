"""What a client's retrievals have cost, in one line."""

from pcbr.client import Client
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.text import format_size


def cost(client: Client) -> str:
    """Counts every try, but not the tables, which are fetched once and cached."""
    traffic, servers = client.traffic, len(client.servers)
    bound = rate_estimate(servers, client.info.messages, traffic.block_length)
    return (
        f"{traffic.scheme} on {servers} servers, {format_size(traffic.uploaded_bytes)} up, "
        f"{format_size(traffic.downloaded_bytes)} down, "
        f"rate {traffic.retrieved_bytes / traffic.downloaded_bytes:.3f} "
        f"(the paper's bound: {bound:.3f})"
    )
