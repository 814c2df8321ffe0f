/* A head's body. What decodes must encode to bytes that decode to the same. */
#include "cluster/fence/head.h"

#include <assert.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    struct buffer first = { 0 }, second = { 0 };
    struct head head, again;

    if (!head_decode(data, bytes, &head))
        return 0;
    assert(head.checkpoint_count > 0 && head.checkpoint_count <= head.count);
    assert(commit_file_is_valid(&(struct commit_file){ FILE_HEAD, head.stamp }, data, bytes));
    head_encode(&head, &first);
    if (head_decode(first.data, first.size, &again))
        head_encode(&again, &second);
    assert(second.data && first.size == second.size);
    assert(memcmp(first.data, second.data, first.size) == 0);
    head_free(&head);
    head_free(&again);
    buffer_free(&first);
    buffer_free(&second);
    return 0;
}
