/* What m4ri_peer.py needs of M4RI's inline functions. */
#include <m4ri/m4ri.h>

void *peer_row(mzd_t *matrix, rci_t row) { return mzd_row(matrix, row); }
