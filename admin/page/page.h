/* The status as one web page, which needs no other file and changes nothing. */
#pragma once

#include "volume/volume.h"

enum page_use {
    PAGE_PRINTED, /* it reloads, and says when it has grown old */
    PAGE_SERVED,  /* it asks the daemon for news, and says when it gets none */
};

/* Appends the page as text. A status that cannot be taken makes a page that says so. */
void page_write(struct volume *volume, enum page_use use, struct buffer *out);
