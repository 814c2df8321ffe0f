/* A node's XML, read a piece at a time. However long or odd it is, it takes bounded memory, and a
 * document type, which could define entities, is refused. */
#pragma once

#include "util/base.h"

struct xml_reader;

/* An element has ended. `path` names it from the root, as in "a/b/c". `text` is what follows its
 * last child. Return false to refuse the document. It must not use another reader. */
typedef bool xml_element_fn(void *context, const char *path, const char *text);

/* With a `space`, which must outlive the reader, elements of that namespace go by their local names
 * and all others by "*". With NULL, names are as written. */
struct xml_reader *xml_reader_new(const char *space, xml_element_fn *on_element, void *context);
void xml_reader_free(struct xml_reader *reader);

/* Returns false once the document is refused. */
bool xml_feed(struct xml_reader *reader, const uint8_t *data, size_t bytes);

/* Returns whether the document was whole. */
bool xml_finish(struct xml_reader *reader);
