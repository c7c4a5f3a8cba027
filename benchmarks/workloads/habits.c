/* Workloads in which the calls themselves cost little, and what the allocator does around them
 * decides: where it puts blocks, whether it copies them, and how it starts. */
#include "workloads/workloads.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness/blocks.h"

#define COLUMNS 64
#define FIRST_CAPACITY 64
#define SHORT_PROGRAM "basename"

/* A step writes one cell. Records are spread row by row over columns of `extent` bytes, which
 * evict each other from the processor's cache if they all start at the same place in a page. */
static uint64_t columns(struct member *self) {
    const struct job *const job = self->shared;
    const size_t rows = job->extent / sizeof(uint32_t);
    uint32_t *cells[COLUMNS];
    for (size_t column = 0; column < COLUMNS; column++)
        cells[column] = new_filled_block(job->extent);
    uint64_t steps = 0;
    for (; steps < share_of(self, job->steps); steps += rows * COLUMNS)
        for (size_t row = 1; row < rows; row++)
            for (size_t column = 0; column < COLUMNS; column++)
                cells[column][row] = (uint32_t)(steps + row);
    for (size_t column = 0; column < COLUMNS; column++)
        free_block(cells[column]);
    return steps;
}

uint64_t run_columns(const struct job *job) {
    return run_team(job, columns);
}

/* A step doubles a buffer until it has `extent` bytes, and frees it. Only its ends are written, so
 * an allocator that copies it does nearly all the work. */
static uint64_t doubling(struct member *self) {
    const struct job *const job = self->shared;
    const uint64_t steps = share_of(self, job->steps);
    for (uint64_t step = 0; step < steps; step++) {
        uint8_t *buffer = new_block(FIRST_CAPACITY);
        for (size_t size = FIRST_CAPACITY; size < job->extent; size *= 2) {
            buffer = must(realloc(buffer, 2 * size));
            buffer[2 * size - 1] = BLOCK_MARK;
        }
        free_block(buffer);
    }
    return steps;
}

uint64_t run_doubling(const struct job *job) {
    return run_team(job, doubling);
}

/* A step runs a short program, as a shell script does. It inherits the preload. */
static uint64_t start_ups(struct member *self) {
    const uint64_t steps = share_of(self, ((const struct job *)self->shared)->steps);
    char name[] = SHORT_PROGRAM, path[] = "/usr/bin";
    posix_spawn_file_actions_t quiet;
    if (posix_spawn_file_actions_init(&quiet) != 0 ||
        posix_spawn_file_actions_addopen(&quiet, STDOUT_FILENO, "/dev/null", O_WRONLY, 0) != 0 ||
        posix_spawn_file_actions_adddup2(&quiet, STDOUT_FILENO, STDERR_FILENO) != 0)
        fail("cannot redirect a child's output");
    for (uint64_t step = 0; step < steps; step++) {
        pid_t child = 0;
        int status = 0;
        if (posix_spawn(&child, "/usr/bin/" SHORT_PROGRAM, &quiet, NULL,
                        (char *[]){name, path, NULL}, environ) != 0 ||
            waitpid(child, &status, 0) != child || status != 0)
            fail("cannot run " SHORT_PROGRAM);
    }
    posix_spawn_file_actions_destroy(&quiet);
    return steps;
}

uint64_t run_start_ups(const struct job *job) {
    return run_team(job, start_ups);
}
