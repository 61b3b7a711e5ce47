/* The seconds and the substeps of each step of a ROM that was exported as "rom.c". */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "rom.h"

static double now(void)
{
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    return (double)clock.tv_sec + 1e-9 * (double)clock.tv_nsec;
}

/* With `most` at 0, the cap is the default. Returns the status. */
int steps(int count, double h, int most, const double inputs[], double seconds[], double substeps[],
          double coordinates[])
{
    rom_model model;
    rom_start(&model, 0, NULL, NULL);
    model.most_substeps = most ? most : model.most_substeps;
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
