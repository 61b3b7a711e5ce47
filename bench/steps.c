/* Times each step of a ROM that was exported as "rom.c". bench/exported.py compiles this file. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "rom.h"

static double now(void)
{
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    return (double)clock.tv_sec + 1e-9 * (double)clock.tv_nsec;
}

/* Takes `count` steps of size `h`, each with its own row of `inputs`, and returns the ROM's status.
 * For each step it writes the time taken, the number of substeps, and the reduced state after it.
 * If `max_substeps` is 0, the ROM keeps its default limit on the substeps of a step. */
int steps(int count, double h, int max_substeps, const double inputs[], double seconds[],
          double substeps[], double coordinates[])
{
    rom_model model;
    rom_start(&model, 0, NULL, NULL);
    if (max_substeps)
        model.most_substeps = max_substeps;
    for (int k = 0; k < count; k++) {
        const double start = now();
        rom_set_inputs(&model, inputs + k * ROM_INPUTS);
        rom_step(&model, h);
        seconds[k] = now() - start;
        substeps[k] = (double)model.substeps;
        for (int i = 0; i < ROM_COORDINATES; i++)
            *coordinates++ = model.x[i];
    }
    return model.status;
}
