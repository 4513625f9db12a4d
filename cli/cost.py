"""What a client's retrievals have cost, in one line."""

from pcbr.client import Client, Traffic
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.text import format_size

_NOTICEABLE_UPLOAD_BYTES = 8 << 10


def describe_cost(client: Client) -> str:
    """The traffic so far: every try, proof page and name page, but not the whole tables."""
    traffic = client.traffic
    servers = len(client.servers)
    rate = traffic.retrieved_bytes / traffic.downloaded_bytes
    bound = rate_estimate(servers, client.info.messages, traffic.block_length)
    line = (
        f"{traffic.scheme} on {servers} servers, {format_size(traffic.uploaded_bytes)} up, "
        f"{format_size(traffic.downloaded_bytes)} down, "
        f"rate {rate:.3f} (the paper's bound: {bound:.3f})"
    )
    could_use_keys = servers == 2 and traffic.scheme != "keys"
    if could_use_keys and _is_mostly_upload(traffic):
        line += "; --scheme keys would upload far less, but rests on AES"
    return line


def _is_mostly_upload(traffic: Traffic) -> bool:
    return traffic.uploaded_bytes > max(traffic.downloaded_bytes, _NOTICEABLE_UPLOAD_BYTES)
