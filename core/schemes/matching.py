"""Giving each message a bucket of its own."""

import numpy as np

from pcbr.core.geometry import Numbers

_NOBODY = -1


def match(choices: Numbers, buckets: int) -> Numbers | None:
    """Pick a different bucket for each message, or return None if that is impossible.

    Row m of `choices` has the buckets that message m may take. A bucket's cost is a lower bound on
    how many messages must move to make it free. In each round all homeless messages take their
    cheapest bucket at once, and whoever loses one tries again in the next. A cost can only pass
    the number of messages if no chain of moves exists.
    """
    count = len(choices)
    bucket_costs = np.zeros(buckets, np.int64)
    owners = np.full(buckets, _NOBODY)
    homes = np.empty(count, np.int64)
    homeless = np.arange(count)
    while len(homeless):
        options = choices[homeless]
        costs = bucket_costs[options]
        each = np.arange(len(homeless))
        cheapest = costs.argmin(axis=1)
        if costs[each, cheapest].max() > count:
            return None

        taken = options[each, cheapest]
        homes[homeless] = taken
        evicted = owners[taken]
        owners[taken] = homeless  # of several messages that take one bucket, one stays
        won = owners[taken] == homeless

        # To free a bucket again, its new owner must move to the cheapest of its other choices.
        costs[each, cheapest] = count + 1
        bucket_costs[taken[won]] = costs[won].min(axis=1) + 1
        homeless = np.concatenate([homeless[~won], evicted[won & (evicted != _NOBODY)]])
    return homes
