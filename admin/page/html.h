/* Writing HTML in which other people's text stays text. */
#pragma once

#include "admin/alerts/alert.h"
#include "util/wire.h"

/* Like buffer_printf(), but the argument of each %s is escaped, for an element or for a quoted
 * attribute. The other conversions are %d, %u, %zu, PRIu64, %.Nf and %%. */
void html_printf(struct buffer *out, const char *format, ...) PRINTF_LIKE(2, 3);

/* Sentences, in which each 'quoted command' becomes one that a click selects. */
void html_advice(struct buffer *out, const char *text);

/* "ok", "warning" or "critical": the class that gives an element the colour of a level. */
const char *html_level(enum alert_level level);

/* Each level has a shape of its own, so that no colour is needed to tell them apart. */
void html_icon(struct buffer *out, enum alert_level level);

/* A bar that is filled to `share`, from 0 to 1. */
void html_bar(struct buffer *out, double share);

/* "3 minutes ago", with the date as its tooltip. */
void html_age(struct buffer *out, int64_t wall_ms, int64_t now_wall_ms);

/* Rounded down, so that 100 means all. */
unsigned html_percent(double share);
