"""The slowest cases of tests/core/schemes/test_privacy_by_enumeration.py."""

from functools import cache

import pytest
from support.schemes.views import hides_the_start

from pcbr.core.schemes import capacity
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact


@pytest.mark.parametrize("servers", range(10, 17))
def test_compact_hides_the_start_from_each_of_many_servers(servers):
    assert hides_the_start(Compact(servers, 2, 1, 1))


def test_capacity_hides_the_start_when_columns_differ_in_height(monkeypatch):
    """24^3 outcomes a start. Caching the layout, which draws nothing, makes that affordable."""
    monkeypatch.setattr(capacity._Column, "label", cache(capacity._Column.label))
    monkeypatch.setattr(capacity, "_Column", cache(capacity._Column))
    assert hides_the_start(Capacity(2, 3, 1, 2))
