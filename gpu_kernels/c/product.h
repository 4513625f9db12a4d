/* Multiplies a binary matrix by the matrix of subpackets, over GF(2). Knows nothing of Python.
 *
 * Each message is cut into `subpackets` parts of equal size, the last padded with zeros. A row of
 * an answer is the XOR, or "sum", of some subpackets, which are called its terms.
 *
 * Callers pass valid arguments: nothing here checks a size, a digit or a subpacket number.
 */
#ifndef PCBR_PRODUCT_H
#define PCBR_PRODUCT_H

#include <stddef.h>
#include <stdint.h>

/* How selections are multiplied: product.c describes both ways. native.py mirrors this. */
enum method { METHOD_BEST, METHOD_DIRECT, METHOD_SHARED };

/* What every kind of query needs: the messages, the means of computing, and the output. */
struct product {
    const uint8_t *data; /* the messages, back to back */
    size_t messages, message_bytes, subpackets;
    size_t rows; /* of each answer */
    size_t isa;  /* the number of an instruction set: see pcbr_isa_name */
    size_t threads;
    uint8_t *out; /* the answers back to back, each of `rows` subpacket-sized sums */
};

/* Queries of one shape, each with a digit for every message. A digit of 0 takes nothing, and d
 * takes subpacket d - 1. Message m lies in column m % block_length, and row r of an answer sums
 * what is taken from column (first_column + r) % block_length. */
struct selection {
    size_t block_length, first_column, queries;
    const uint8_t *digits; /* each query's packed digits, back to back */
    enum method method;    /* anything but METHOD_BEST is for tests and benchmarks */
};

/* A query that lists its terms. Row r sums the subpackets numbers[i], for i from bounds[r] to just
 * before bounds[r + 1]. Subpacket s of message m has the number m * subpackets + s. */
struct sparse {
    const int64_t *bounds, *numbers;
};

/* The name of instruction set `isa`, or NULL past the best that this CPU runs. */
const char *pcbr_isa_name(size_t isa);

/* Reads `data` once, for benchmarks. The result only keeps the read from being optimised away. */
uint64_t pcbr_scan(size_t isa, const uint8_t *data, size_t bytes);

/* Both write the answers to product.out. They return 0, or -1 when out of memory. */
int pcbr_select(struct product product, struct selection selection);
int pcbr_sparse(struct product product, struct sparse sparse);

#endif
