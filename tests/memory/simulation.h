/* Kernels that users run and the test machine may not, by way of intercept.h. */
#ifndef MEMORY_SIMULATION_H
#define MEMORY_SIMULATION_H

/* Each of these is a case's `early` function. */

/* Before Linux 6.14 a purge leaves its page table behind, and no huge page can go where one is. */
void simulate_lasting_page_tables(void);

/* Transparent huge pages are set to `always`. */
void simulate_huge_pages_always(void);

/* Fails the case if the heap's calls have gone past the simulation. */
void require_simulation(void);

#endif
