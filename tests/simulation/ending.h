#pragma once

/* Ends all faults, and mends the volume as the manual says. Then it checks that what could survive
 * has, that repair finishes, that garbage goes, and that the nodes alone give the tree. */
void ending_run(void);
