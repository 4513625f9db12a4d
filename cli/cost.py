"""What a client's retrievals have cost, in one line."""

from pcbr.client import Client, Traffic
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.text import format_size

KEYS_HINT = "; --scheme keys would upload far less, but rests on AES"


def is_mostly_upload(traffic: Traffic) -> bool:
    return traffic.uploaded_bytes > max(traffic.downloaded_bytes, 8 << 10)


def cost(client: Client) -> str:
    """Counts every try and the pages of proofs and names, but not whole tables."""
    traffic, servers = client.traffic, len(client.servers)
    bound = rate_estimate(servers, client.info.messages, traffic.block_length)
    short = servers == 2 and traffic.scheme != "keys" and is_mostly_upload(traffic)
    return (
        f"{traffic.scheme} on {servers} servers, {format_size(traffic.uploaded_bytes)} up, "
        f"{format_size(traffic.downloaded_bytes)} down, "
        f"rate {traffic.retrieved_bytes / traffic.downloaded_bytes:.3f} "
        f"(the paper's bound: {bound:.3f}){KEYS_HINT * short}"
    )
