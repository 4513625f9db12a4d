/* The C kernels with no Python: products come on stdin, and answers go to stdout.
 * Every buffer has its exact size, so that the sanitizers see any access past one. */
#include <stdio.h>
#include <stdlib.h>

#include "product.h"

static void *receive(size_t bytes, size_t misalign) {
    char *buffer = malloc(bytes + misalign);
    if (fread(buffer + misalign, 1, bytes, stdin) != bytes) exit(2);
    return buffer;
}

int main(int count, char **words) {
    (void)words;
    if (count > 1) {
        for (size_t isa = 0; pcbr_isa_name(isa); isa++) puts(pcbr_isa_name(isa));
        return 0;
    }
    struct {
        size_t messages, message_bytes, subpackets, rows, isa, threads;
        size_t block_length, first_column, queries, method, query_bytes, out_bytes;
    } job;
    while (fread(&job, sizeof job, 1, stdin) == 1) {
        size_t misalign = job.messages % 2;
        uint8_t *data = receive(job.messages * job.message_bytes, misalign);
        uint8_t *out = malloc(job.out_bytes);
        void *query = receive(job.query_bytes, 0);
        struct product product = {data + misalign, job.messages, job.message_bytes, job.subpackets,
                                  job.rows,        job.isa,      job.threads,       out};
        struct selection selection = {job.block_length, job.first_column, job.queries, query,
                                      (enum method)job.method};
        if (job.block_length
                ? pcbr_select(product, selection)
                : pcbr_sparse(product, (struct sparse){query, (int64_t *)query + job.rows + 1}))
            return 3;
        fwrite(out, 1, job.out_bytes, stdout);
        fflush(stdout);
        free(data), free(out), free(query);
    }
    return 0;
}
