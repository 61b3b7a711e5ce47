/* A reduced-order model (ROM) in C99, written by jopinf {{ version }}. It needs the maths library alone,
 * allocates nothing, and keeps all that changes in a rom_model of yours.
 *
//% for line in about
 * {{ line }}
//% endfor
 *
 *     rom_model model;
 *     rom_start(&model, ROM_START_TIME, NULL, NULL);
 *     for (;;) {
 *         rom_set_inputs(&model, inputs);
 *         if (rom_step(&model, h) & ROM_FAILED)
 *             break;
 *         rom_outputs(&model, outputs);
 *         rom_decode(model.x, entries);
 *     }
 *
 * Where there are no parameters, inputs or outputs, pass NULL for them.
 */
#ifndef ROM_H
#define ROM_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ROM_PARAMS {{ signals.param | length }}
#define ROM_INPUTS {{ signals.input | length }}
#define ROM_OUTPUTS {{ signals.output | length }}
#define ROM_ENTRIES {{ decoder.center | length }} /* of the full state, that rom_decode gives */
#define ROM_STATE_SIZE {{ state_size }} /* the entries of the whole state */
#define ROM_COORDINATES {{ start.x | length }} /* of the reduced state x */
//% if rate
/* For each mode, x has its position, and then its velocity divided by {{ rate | number }}. */
//% elif stack > 1
/* For each mode, x has its present value, and then ever earlier ones. */
//% endif
#define ROM_START_STATES {{ stack }} /* the full states that make a start */
#define ROM_START_TIME {{ start.t | number }}
//% if step
#define ROM_STEP {{ step | number }} /* the time between the states of this map */
//% endif

/* The size of an array that may be empty, which C forbids. */
#define ROM_ROOM(count) ((count) > 0 ? (count) : 1)
//% for role, group in signals.items() if group

/* The place of each {{ role }} in its array, with its name and unit in UTF-8. */
enum {
//% for signal in group
    ROM_{{ role | upper }}_{{ symbols[role][loop.index0] }}, /* {{ signal.label | comment }}{{ "; it has no effect" if role == "param" and loop.index0 in idle_params }} */
//% endfor
};
extern const char rom_{{ role }}_names[{{ group | length }}][{{ group | map(attribute="name") | room }}];
extern const char rom_{{ role }}_units[{{ group | length }}][{{ group | map(attribute="unit") | room }}];
//% endfor

/* A status is a sum of these flags. Each stays set until the next start. */
enum {
    ROM_OK = 0,
    ROM_EXTRAPOLATED = 1, /* a parameter, an input, a state or a time that the training runs lack */
    ROM_INACCURATE = 2,   /* a step used up most_substeps, and missed the tolerance */
    ROM_DIVERGED = 4,
    ROM_UNDEFINED = 8,    /* outside the model's intervals or nodes; a NaN; a negative step */
    ROM_FAILED = ROM_DIVERGED | ROM_UNDEFINED /* the state, and all that follows from it, is NaN */
};

/* Parameters, with the coefficients that are interpolated for them. */
typedef struct {
    double params[ROM_ROOM(ROM_PARAMS)];
//% for table in tables
    double interpolated_{{ loop.index0 }}[{{ table.width }}];
//% endfor
} rom_setting;

/* One run. A copy of it is a checkpoint. */
typedef struct {
    /* To read. */
    double t;
    double x[ROM_COORDINATES];
    double params[ROM_ROOM(ROM_PARAMS)];
    double inputs[ROM_ROOM(ROM_INPUTS)];
    int status;
    long substeps; /* that the last step took */

    /* To set, after the start. */
    double input_rates[3][ROM_ROOM(ROM_INPUTS)]; /* u', u'' and u''', for the next step alone */
//% if not step
    double tolerance;  /* the relative error of a substep */
    int most_substeps; /* in one step{{ ", for each interval of the model that it touches" if edges }} */
//% endif

    /* The model's own. */
    double size; /* of a typical coordinate */
    rom_setting setting;
//% if step
    rom_setting sampled, sampled_before; /* at the latest step, and at the one before it */
    double origin, steps, elapsed; /* the last since the latest step */
    double before[ROM_COORDINATES]; /* x, one step ago */
    double samples[{{ stack + 2 }} * ROM_ROOM(ROM_INPUTS)];
    int knows_history;
//% else
    double substep;
    double matrix[ROM_COORDINATES * ROM_COORDINATES];
//% endif
} rom_model;

/* Begin a run at the time t, and return its status. NULL for x or params takes the exported ones.
 * Until you set inputs, they are those with which the first training run began. */
int rom_start(rom_model *model, double t, const double x[], const double params[]);

//% if step
/* Set the inputs from now on. The map samples them at each of its steps, so those that you set at
 * the time of a step count for it{{ ", and change its state at once" if feedthrough }}. */
//% else
/* Set the inputs from now on. */
//% endif
void rom_set_inputs(rom_model *model, const double inputs[]);

/* Set the parameters from now on. They hold, and count from the same time as inputs do. */
void rom_set_params(rom_model *model, const double params[]);
//% if step and stack > 1

/* Right after a start, give the inputs at its {{ stack - 1 }} earlier states, oldest first. Otherwise they
 * are {{ "the training run's for the exported start, and else " if start.knows_history }}taken to equal the first ones. */
void rom_set_history(rom_model *model, const double inputs[]);
//% endif

//% if step
/* Advance by the time h, and return the status. The work is one evaluation for each ROM_STEP that
 * passes, and between those the map holds its state. */
//% else
/* Advance by the time h, and return the status. A step always arrives, within most_substeps
 * substeps of equal work, however stiff the model is. */
//% endif
int rom_step(rom_model *model, double h);

/* The right-hand side at x, with the present time and inputs: {{ "the next x" if step else "dx/dt" }}. */
void rom_rhs(const rom_model *model, const double x[], double result[]);

/* The present outputs. */
void rom_outputs(const rom_model *model, double outputs[]);

/* The ROM_ENTRIES entries of the full state that has the coordinates x. Masked ones are NaN. */
void rom_decode(const double x[], double entries[]);

//% if encoder
/* The coordinates of a start, from {{ "a whole state" if stack == 1 else "a whole position and then its velocity" if rate else stack ~ " whole states, oldest first" }}. */
void rom_encode(const double states[], double x[]);
//% else
/* There is no rom_encode, as its table would outweigh the rest. For another start, export again
 * with that x0; or export the whole state, without `at`. */
//% endif

#ifdef __cplusplus
}
#endif
#endif
