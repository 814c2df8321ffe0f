#include "cluster/fence/numbering.h"

uint64_t commit_number(const struct quorum_view *view, const struct stamp *head)
{
    uint64_t number = head->sequence;
    struct commit_file file;

    for (bool more = quorum_highest(view, false, NULL, &file);
         more && stamp_compare(&file.stamp, head) > 0;
         more = quorum_highest(view, false, &file.stamp, &file))
        if (file.stamp.sequence == head->sequence)
            number += COMMIT_NUMBER_REPEAT;
    return number;
}

bool commit_find(const struct quorum_view *view, uint64_t number, struct stamp *head)
{
    struct commit_file file;

    for (bool more = quorum_highest(view, false, NULL, &file); more;
         more = quorum_highest(view, false, &file.stamp, &file)) {
        if ((file.stamp.sequence % COMMIT_NUMBER_REPEAT) == (number % COMMIT_NUMBER_REPEAT) &&
            commit_number(view, &file.stamp) == number) {
            *head = file.stamp;
            return true;
        }
    }
    return false;
}
