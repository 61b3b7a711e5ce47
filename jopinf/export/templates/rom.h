/* A reduced-order model (ROM) in C99, written by jopinf {{ version }}.
 *
 * Compile the .c file of the same name with your program, and link the maths library (-lm). The
 * code allocates no memory and has no global state: each run lives in a rom_model that you own.
 *
 * The model advances a few reduced coordinates x. From them it computes its outputs, and entries of
 * the full state of the original simulation. Times and values are in the training data's units.
 *
//% for line in about
 * {{ line }}
//% endfor
 *
 * A typical run, in steps of length dt:
 *
 *     rom_model model;
 *     rom_start(&model, ROM_START_TIME, NULL, NULL);
 *     for (;;) {
 *         rom_set_inputs(&model, inputs);
 *         if (rom_step(&model, dt) & ROM_FAILED)
 *             break;
 *         rom_outputs(&model, outputs);
 *         rom_decode(model.x, entries);
 *     }
 *
 * Inputs act from the time at which you set them.
//% if acts_before
 * But this model was fitted to samples that act over the step BEFORE their time. To replay such a
 * log, set its row k + 1 before the step from t[k] to t[k + 1].
//% endif
 *
 * If the model has no parameters, inputs or outputs, pass NULL for that array.
 */
#ifndef ROM_H
#define ROM_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays. */
#define ROM_PARAMS {{ signals.param | length }}
#define ROM_INPUTS {{ signals.input | length }}
#define ROM_OUTPUTS {{ signals.output | length }}
#define ROM_ENTRIES {{ decoder.center | length }} /* the entries of the full state that rom_decode computes */
#define ROM_STATE_SIZE {{ state_size }} /* all entries of the full state */
#define ROM_COORDINATES {{ start.x | length }} /* the length of the reduced state x */
//% if rate
/* For each mode, x holds its position, and then its velocity divided by {{ rate | number }}. */
//% elif stack > 1
/* For each mode, x holds its present value, and then its values at earlier steps, newest first. */
//% endif
#define ROM_START_STATES {{ stack }} /* the number of full states that define a start */
/* The default start is at this time. */
#define ROM_START_TIME {{ start.t | number }}
//% if step
#define ROM_STEP {{ step | number }} /* the fixed step size of this discrete-time model */
//% endif

/* The length with which to declare an array that may be empty, since C forbids a length of 0. */
#define ROM_ROOM(count) ((count) > 0 ? (count) : 1)
//% for role, group in signals.items() if group

/* The index of each {{ role }} in its array. The names and units below are in UTF-8. */
enum {
//% for signal in group
    ROM_{{ role | upper }}_{{ symbols[role][loop.index0] }}, /* {{ signal.label | comment }}{{ "; it has no effect" if role == "param" and loop.index0 in idle_params }} */
//% endfor
};
extern const char rom_{{ role }}_names[{{ group | length }}][{{ group | map(attribute="name") | room }}];
extern const char rom_{{ role }}_units[{{ group | length }}][{{ group | map(attribute="unit") | room }}];
//% endfor

/* A status is a bitwise OR of these flags. Each stays set until rom_start is called again.
 * A time is invalid outside the model's intervals, and a parameter outside the nodes between which
 * it is interpolated, or where its inverse or logarithm is needed and does not exist. */
enum {
    ROM_OK = 0,
    ROM_EXTRAPOLATED = 1, /* a parameter, input, state or time is outside the trained range */
    ROM_INACCURATE = 2,   /* a step used up most_substeps, and missed the tolerance */
    ROM_DIVERGED = 4,     /* the state grew beyond its limit, or ceased to be finite */
    ROM_UNDEFINED = 8,    /* an invalid time or parameter, a NaN input, or a negative step */
    ROM_FAILED = ROM_DIVERGED | ROM_UNDEFINED /* the state and the outputs are then NaN */
};

/* Internal: the parameters, and the coefficients that are interpolated from them. */
typedef struct {
    double params[ROM_ROOM(ROM_PARAMS)];
//% for interpolation in interpolations
    double interpolated_{{ loop.index0 }}[{{ interpolation.width }}];
//% endfor
} rom_setting;

/* The state of one run. Copy the struct to save a checkpoint, and copy it back to return there. */
typedef struct {
    /* You may read these fields. */
    double t; /* the present time */
    double x[ROM_COORDINATES]; /* the reduced state */
    double params[ROM_ROOM(ROM_PARAMS)];
    double inputs[ROM_ROOM(ROM_INPUTS)];
    int status; /* the flags above */
    long substeps; /* the number of internal steps in the last call of rom_step */

    /* You may set these fields, after rom_start. Inputs are constant during a step, unless you set
     * input_rates to their first, second and third time derivatives. Each step clears those. */
    double input_rates[3][ROM_ROOM(ROM_INPUTS)];
//% if not step
    double tolerance;  /* the relative error allowed in a substep; 1e-8 by default */
    int most_substeps; /* the limit for one step{{ ", in each time interval of the model" if edges }}; 1000 by default */
//% endif

    /* The remaining fields are internal. */
    double size; /* the typical size of a coordinate */
    rom_setting setting;
//% if step
    rom_setting sampled, sampled_before; /* the settings at the latest two steps */
    double origin, steps, elapsed; /* start time; steps taken; time since the latest step */
    double before[ROM_COORDINATES]; /* x, one step ago */
    double samples[{{ stack + 2 }} * ROM_ROOM(ROM_INPUTS)];
    int knows_history;
//% else
    double substep;
    double matrix[ROM_COORDINATES * ROM_COORDINATES];
//% endif
} rom_model;

/* Begin a run at the time t, from the ROM_COORDINATES coordinates x, and return its status. Pass
 * NULL for x or params to use the defaults that were exported. Until you set the inputs, they are
 * those with which the first training run began. */
int rom_start(rom_model *model, double t, const double x[], const double params[]);

//% if step
/* Set the ROM_INPUTS inputs, which hold from now on. The model samples them every ROM_STEP. Inputs
 * that you set exactly at such a time are the sample for that time{{ ", and change the state at once" if feedthrough }}. */
//% else
/* Set the ROM_INPUTS inputs, which hold from now on. */
//% endif
void rom_set_inputs(rom_model *model, const double inputs[]);

/* Set the ROM_PARAMS parameters, which hold from now on. They take effect when new inputs would. */
void rom_set_params(rom_model *model, const double params[]);
//% if step and stack > 1

/* Set the inputs at the {{ stack - 1 }} steps before the start: ROM_INPUTS values for each, oldest first.
 * Call this right after rom_start. Without it, those inputs are taken to equal the first inputs{{ ",\n * except that the default start has those of the first training run" if start.knows_history }}. */
void rom_set_history(rom_model *model, const double inputs[]);
//% endif

//% if step
/* Advance by the time h, and return the status. The model is evaluated once for each ROM_STEP that
 * passes, and its state is constant in between. */
//% else
/* Advance by the time h, and return the status. Unless the run fails, the step is completed within
 * most_substeps substeps, however stiff the model is. Each substep takes the same work. */
//% endif
int rom_step(rom_model *model, double h);

/* Evaluate the right-hand side at x, with the present time, parameters and inputs. The result is
 * {{ "the next x" if step else "dx/dt" }}, which has ROM_COORDINATES values. */
void rom_rhs(const rom_model *model, const double x[], double result[]);

/* Compute the ROM_OUTPUTS outputs at the present time. */
void rom_outputs(const rom_model *model, double outputs[]);

/* Compute the ROM_ENTRIES exported entries of the full state from the coordinates x. Entries that
 * were masked in the training data are NaN. */
void rom_decode(const double x[], double entries[]);

//% if encoder
/* Compute the coordinates x for rom_start from {{ "a full state" if stack == 1 else "a full position followed by its velocity" if rate else stack ~ " full states, oldest first" }}.
 * The array `states` has ROM_START_STATES * ROM_STATE_SIZE values. */
void rom_encode(const double states[], double x[]);
//% else
/* There is no rom_encode, because its table would be larger than the rest of the model. To start
 * from another state, export again with it as x0, or export the whole state without `at`. */
//% endif

#ifdef __cplusplus
}
#endif
#endif
