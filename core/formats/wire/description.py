"""The response of Describe: what a server says of itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcbr.core.errors import MalformedError
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.wire.common import MAX_QUERIES, MAX_REQUEST_BYTES, PIECE_BYTES, parse
from pcbr.v1 import pcbr_pb2 as pb

BUCKETS: int = pb.FEATURE_BUCKETS
KEYS: int = pb.FEATURE_KEYS
EXTENTS: int = pb.FEATURE_EXTENTS
FEATURES = frozenset([BUCKETS, KEYS, EXTENTS])

_MAX_DESCRIPTION_BYTES = 512 << 10  # 64 datasets with their summaries are about 300 KiB


@dataclass(frozen=True)
class Description:
    """What a server says of itself: its datasets, newest first, its identity and its limits."""

    manifests: Sequence[Manifest]
    instance_id: bytes
    operator_id: str
    max_request_bytes: int = MAX_REQUEST_BYTES
    max_queries: int = MAX_QUERIES
    features: frozenset[int] = FEATURES
    summaries: Mapping[str, bytes] = field(default_factory=dict)  # by id, and not yet checked
    max_extent_messages: int = 0  # in a query about the dataset's messages; 0 is no limit


def encode_description(description: Description) -> bytes:
    datasets = [
        pb.Dataset(manifest=manifest.stored, summary=description.summaries.get(manifest.id, b""))
        for manifest in description.manifests
    ]
    limits = pb.Limits(
        max_request_bytes=description.max_request_bytes,
        max_queries=description.max_queries,
        max_extent_messages=description.max_extent_messages,
    )
    response = pb.DescribeResponse(
        datasets=datasets,
        limits=limits,
        instance_id=description.instance_id,
        operator_id=description.operator_id,
        features=map(pb.Feature.ValueType, sorted(description.features)),
    )
    return response.SerializeToString()


def decode_description(serialized: bytes) -> Description:
    if len(serialized) > _MAX_DESCRIPTION_BYTES:
        raise MalformedError("the description is larger than 512 KiB")
    message = parse(pb.DescribeResponse, serialized)
    limits = message.limits
    if not 1 <= len(message.datasets) <= 64:
        raise MalformedError("a description must list 1 to 64 datasets")
    if not message.instance_id:
        raise MalformedError("the description has no instance id")
    if limits.max_queries < 1 or limits.max_request_bytes < PIECE_BYTES:
        raise MalformedError("the limits are below one query or 1 MiB")
    manifests = []
    summaries = {}
    for dataset in message.datasets:
        manifest = Manifest.parse(dataset.manifest)
        manifests.append(manifest)
        if dataset.summary:
            summaries[manifest.id] = dataset.summary
    return Description(
        manifests=manifests,
        instance_id=message.instance_id,
        operator_id=message.operator_id,
        max_request_bytes=limits.max_request_bytes,
        max_queries=limits.max_queries,
        features=FEATURES.intersection(message.features),
        summaries=summaries,
        max_extent_messages=limits.max_extent_messages,
    )
