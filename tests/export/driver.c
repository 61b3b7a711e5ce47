/* This driver runs a ROM that was exported as "rom.c". kinds.py compiles it, and calls it through
 * ctypes. */
#include "rom.h"

#include <string.h>

const int sizes[] = {ROM_PARAMS, ROM_INPUTS, ROM_OUTPUTS, ROM_ENTRIES, ROM_COORDINATES};

/* Run the ROM over the times `ts`, and record its outputs, entries and rates at each of them.
 * For each time, `inputs` has the values and three derivatives, and `counts` receives the status
 * and the number of substeps. If `most` or `tolerance` is 0, the model keeps its default. */
void run(int count, const double ts[], const double x[], const double params[],
         const double inputs[], const double history[], int most, double tolerance,
         double outputs[], double entries[], double rates[], long counts[])
{
    rom_model model;
    rom_start(&model, ts[0], x, params);
#ifndef ROM_STEP
    model.most_substeps = most ? most : model.most_substeps;
    model.tolerance = tolerance ? tolerance : model.tolerance;
#elif ROM_START_STATES > 1
    if (history)
        rom_set_history(&model, history);
#endif
    (void)history, (void)most, (void)tolerance;
    for (int k = 0; k < count; k++) {
        const double *now = inputs + 4 * k * ROM_INPUTS;
        rom_set_inputs(&model, now);
        rom_outputs(&model, outputs + k * ROM_OUTPUTS);
        rom_decode(model.x, entries + k * ROM_ENTRIES);
        rom_rhs(&model, model.x, rates + k * ROM_COORDINATES);
        counts[2 * k] = model.status;
        counts[2 * k + 1] = model.substeps;
        for (int order = 1; order < 4; order++)
            memcpy(model.input_rates[order - 1], now + order * ROM_INPUTS,
                   ROM_INPUTS * sizeof *now);
        if (k + 1 < count)
            rom_step(&model, ts[k + 1] - ts[k]);
    }
}
