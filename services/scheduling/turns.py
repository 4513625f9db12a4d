"""Keeps the account by which connections take turns: the one that has had least goes next.

A connection's lead is the work that was done for it, less its even share of all the work that was
done while it waited. A new connection has a lead of zero. So it goes before one that has just had
a long pass, and after any that has been kept waiting.
"""

from collections.abc import Collection

from pcbr.services.version import Array

MIN_SCAN_BYTES = 256 << 20  # a smaller array counts as this large, since its passes are all short


def scan_work(array: Array) -> int:
    """The work of reading an array once, which is the yardstick for leads."""
    return max(array.geometry.data_bytes, MIN_SCAN_BYTES)


class Turns:
    """The leads of the connections, in bytes of work, as `gpu_kernels.costs` estimates them."""

    def __init__(self) -> None:
        self._leads: dict[str, float] = {}

    def lead(self, connection: str) -> float:
        return self._leads.get(connection, 0)

    def is_well_ahead(self, connection: str, other: str, array: Array) -> bool:
        """Whether a connection leads another by more than a scan, and so must not delay it."""
        return self.lead(connection) - self.lead(other) > scan_work(array)

    def charge(self, connection: str, work: float) -> None:
        """Note work that is about to be done for a connection."""
        self._leads[connection] = self.lead(connection) + work

    def share_out(self, work: float, waiting: Collection[str]) -> None:
        """Share out the work of a pass that has ended, among the connections that have calls."""
        self._lower_leads(work / len(waiting), waiting)

    def recentre(self, waiting: Collection[str]) -> None:
        """Shift all leads so that zero lies among those of the connections that have calls.

        Connections leave with their leads. Those that stay would drift away from zero, and so be
        always before new connections, or always behind them.
        """
        leads = [self.lead(connection) for connection in waiting]
        if not leads:
            self._leads.clear()
        elif min(leads) > 0:
            self._lower_leads(min(leads), waiting)
        elif max(leads) < 0:
            self._lower_leads(max(leads), waiting)

    def _lower_leads(self, amount: float, waiting: Collection[str]) -> None:
        """Lower every lead, and forget the connections that have neither a lead nor a call.

        So a pause between calls clears no lead, and saves up no turns.
        """
        for connection in {*self._leads, *waiting}:
            lead = self.lead(connection) - amount
            self._leads[connection] = lead
            if connection not in waiting and lead <= 0:
                del self._leads[connection]
