"""Cases like those of backend_suite.py, for edges that only the GPU's kernels have."""

from support.kernels.backend_suite import buckets, selections


def wide_batch_sizes(rng):
    """Blocks with an idle warp, a partial tile, warps that build no table, and two layers."""
    for count in 33, 64, 70, 128, 130:
        yield (17, 512), selections(rng, count, 17)


def wide_shapes(rng):
    for subpackets, size in (2, 1056), (2, 1027), (3, 1600), (6, 3001):
        yield (16, size), selections(rng, 33, 16, subpackets)
    yield (16 * 33, 17), selections(rng, 33, 16 * 33, 15, fold=33)  # subpackets of only padding
    yield (210, 90), selections(rng, 35, 210, fold=13, first=9, rows=7)  # uneven columns
    yield (70, 530), selections(rng, 66, 70, 2, fold=2)  # several turns, of unaligned subpackets


def many_buckets(rng):
    """Each thread of `running_sums` has more than one row."""
    yield (900, 16), [buckets(rng, 900, 700)]
