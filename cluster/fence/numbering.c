#include "cluster/fence/numbering.h"

uint64_t commit_number(const struct board *board, const struct stamp *head)
{
    uint64_t number = head->sequence;
    struct notice notice;

    for (bool more = board_highest(board, false, NULL, &notice);
         more && stamp_compare(&notice.stamp, head) > 0;
         more = board_highest(board, false, &notice.stamp, &notice))
        if (notice.stamp.sequence == head->sequence)
            number += COMMIT_NUMBER_REPEAT;
    return number;
}

bool commit_find(const struct board *board, uint64_t number, struct stamp *head)
{
    struct notice notice;

    for (bool more = board_highest(board, false, NULL, &notice); more;
         more = board_highest(board, false, &notice.stamp, &notice)) {
        if ((notice.stamp.sequence % COMMIT_NUMBER_REPEAT) == (number % COMMIT_NUMBER_REPEAT) &&
            commit_number(board, &notice.stamp) == number) {
            *head = notice.stamp;
            return true;
        }
    }
    return false;
}
