/* Finds the objects that may not be readable, and with --deep the fragments that are bad. */
#pragma once

#include "admin/fsck/checker.h"

int check_objects(struct checker *checker, struct error *err);
