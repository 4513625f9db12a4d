"""Giving each message a bucket of its own."""

import numpy as np

from pcbr.core.geometry import Numbers


def match(choices: Numbers, buckets: int) -> Numbers | None:
    """For each row of `choices` one of its entries, all different, or None if that is impossible.

    A bucket's label is a lower bound on how many messages must move to make it free. All homeless
    messages take their lowest bucket at once, and whoever loses one tries again. A label can only
    pass the number of messages if no chain of moves exists.
    """
    count = len(choices)
    labels, owners = np.zeros(buckets, np.int64), np.full(buckets, -1)
    homes, homeless = np.empty(count, np.int64), np.arange(count)
    while len(homeless):
        options = choices[homeless]
        costs, each = labels[options], np.arange(len(homeless))
        best = costs.argmin(axis=1)
        if costs[each, best].max() > count:
            return None
        taken = homes[homeless] = options[each, best]
        costs[each, best] = count + 1
        evicted = owners[taken]
        owners[taken] = homeless
        won = owners[taken] == homeless
        labels[taken[won]] = costs[won].min(axis=1) + 1
        homeless = np.concatenate([homeless[~won], evicted[won & (evicted >= 0)]])
    return homes
