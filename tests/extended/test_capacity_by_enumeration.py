"""The case of tests/core/schemes/test_privacy_by_enumeration.py that is too slow for every run."""

from functools import cache

from support.schemes.views import hides_the_start

from pcbr.core.schemes import capacity
from pcbr.core.schemes.capacity import Capacity


def test_capacity_hides_the_start_when_columns_differ_in_height(monkeypatch):
    """24^3 outcomes a start. Caching the layout, which draws nothing, makes that affordable."""
    monkeypatch.setattr(capacity._Column, "label", cache(capacity._Column.label))
    monkeypatch.setattr(capacity, "_Column", cache(capacity._Column))
    assert hides_the_start(Capacity(2, 3, 1, 2))
