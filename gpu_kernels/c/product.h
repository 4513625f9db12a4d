/* A binary matrix times the matrix of subpackets, over GF(2). Knows nothing of Python.
 *
 * Callers pass valid arguments: nothing here checks a size, a digit or a subpacket number.
 */
#ifndef PCBR_PRODUCT_H
#define PCBR_PRODUCT_H

#include <stddef.h>
#include <stdint.h>

enum method { METHOD_BEST, METHOD_DIRECT, METHOD_SHARED };

/* What to multiply by, and how. */
struct product {
    const uint8_t *data;
    size_t messages, message_bytes, subpackets;
    size_t rows; /* of each answer */
    size_t isa, threads;
    uint8_t *out; /* the answers back to back, each of `rows` subpacket-sized sums */
};

/* Queries of one shape. Row r sums column (first_column + r) % block_length. */
struct selection {
    size_t block_length, first_column, queries;
    const uint8_t *digits; /* each query's packed digits, back to back */
    enum method method;    /* anything but METHOD_BEST is for tests and benchmarks */
};

/* Row r sums the subpackets numbers[bounds[r]] up to numbers[bounds[r + 1]]. */
struct sparse {
    const int64_t *bounds, *numbers;
};

/* The name of instruction set `isa`, or NULL past the best that this CPU runs. */
const char *pcbr_isa_name(size_t isa);

/* One streaming read, whose result only proves that it happened. */
uint64_t pcbr_scan(size_t isa, const uint8_t *data, size_t bytes);

/* Both return 0, or -1 when out of memory. */
int pcbr_select(struct product product, struct selection selection);
int pcbr_sparse(struct product product, struct sparse sparse);

#endif
