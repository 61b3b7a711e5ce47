/* The functions of FMI 2.0 for a ROM, for model exchange and co-simulation. Written by jopinf {{ version }}.
 * Compile only this file, since it includes the ROM. The importer is the calling simulator. */
#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX {{ identifier }}_
#endif
#include "fmi.h"

#include <stdlib.h>

#include "model.c"

#define GUID "{{ guid }}"
#define SECONDS {{ seconds | number }} /* the length of the ROM's unit of time in seconds */
#define BLUR {{ blur | number }} /* the most that round-off may move the time of an event */

/* A value reference is an index into one array of all variables. */
enum {
    TIME,
    FIRST_PARAM,
    FIRST_INPUT = FIRST_PARAM + ROM_PARAMS,
    FIRST_OUTPUT = FIRST_INPUT + ROM_INPUTS,
    FIRST_ENTRY = FIRST_OUTPUT + ROM_OUTPUTS,
    FIRST_COORDINATE = FIRST_ENTRY + ROM_ENTRIES,
    FIRST_RATE = FIRST_COORDINATE + N,
    CONTINUOUS = {{ "0" if step else "N" }}, /* the continuous states; a discrete-time model has time events instead */
    FIRST_START = FIRST_RATE + CONTINUOUS,
    SETTABLE = {{ settable }}, /* the entries with start values; each has STACK of them */
    VARIABLES = FIRST_START + STACK * SETTABLE
};

/* For each variable, the index of the start value that setting it changes, or -1. */
static const int slots[VARIABLES] = {
//% for row in slots | batch(16)
    {{ row | join(", ") }},
//% endfor
};
//% for table in variable_tables

/* This table holds {{ table.meaning }}. */
static const double {{ table.name }}[{{ table.values.size }}] = {
{{ table | rows }}
};
//% endfor

typedef enum { INITIALISING, IN_EVENT, RUNNING } phase;

/* The whole state of an instance, which fmi2GetFMUstate saves. */
typedef struct {
    rom_model model;
    double values[VARIABLES]; /* all variables, by value reference */
    double rates[3][ROM_ROOM(ROM_INPUTS)]; /* the inputs' derivatives for the next step */
    double inputs_before[ROM_ROOM(ROM_INPUTS)]; /* the inputs before the latest event */
    double origin[N]; /* the initial coordinates, before the start values change them */
    double event;     /* in model exchange, the importer's time of the latest event */
    double start_time;
    phase phase;
    int has_run;   /* whether the phase has ever been RUNNING */
    int has_moved; /* whether the time has advanced; until then, each update restarts the ROM */
    int is_placed; /* whether the coordinates agree with the start values */
    int is_stale;  /* whether something was set since the results were computed */
    int reported;  /* the flags of the status that have been logged */
} snapshot;

typedef struct {
    snapshot now;
    fmi2Type type;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char *name; /* The text follows this struct in the same allocation. */
} instance;

/* Pass a message to the importer's logger, and return `status`. */
static fmi2Status say(const instance *self, fmi2Status status, const char *message)
{
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (self->logger)
        self->logger(self->environment, self->name, status, category, message);
    return status;
}

/* Convert the ROM's status to that of FMI. Extrapolation and inaccuracy are only logged, once each,
 * since some importers stop at any status but fmi2OK. */
static fmi2Status report(instance *self)
{
    const int status = self->now.model.status, news = status & ~self->now.reported;
    self->now.reported = status;
    if (status & ROM_UNDEFINED)
        return say(self, fmi2Error, "The ROM is not defined for this time, these parameters or "
                                    "these inputs. See the FMU's description.");
    if (status & ROM_DIVERGED)
        return say(self, fmi2Error, "The ROM diverged. Keep closer to its training runs.");
    if (news & ROM_EXTRAPOLATED)
        say(self, fmi2Warning, "The parameters, inputs, states or time lie outside the trained "
                               "range. Check the result, or train the ROM there.");
    if (news & ROM_INACCURATE)
        say(self, fmi2Warning, "A step missed its tolerance. Take shorter steps.");
    return fmi2OK;
}

static void advance_to(snapshot *now, double seconds)
{
    const double t = seconds / SECONDS, h = t - now->model.t;
    /* Round-off alone must not move a discrete-time model off the time of its step. */
    rom_step(&now->model, h > 1e-15 * fabs(t) ? h : 0);
}

//% if rows
/* The row of the decoder that belongs to each entry with a start value. */
static const int start_rows[SETTABLE] = {
//% for some in rows | batch(16)
    {{ some | join(", ") }},
//% endfor
};

/* Decode the settable entry i from x. For s > 0, return its velocity or its value s steps ago. */
static double find_entry(const double x[], int s, int i)
{
    const double *shares = shapes + start_rows[i] * SHAPES;
    double amounts[SHAPES] = {0};
//% if rate
    if (s > 0) {
        for (int j = 0; j < RANK; j++)
            amounts[j] = x[j * STACK + s] * {{ rate | number }} / SECONDS;
        return combine(0, shares, amounts);
    }
//% endif
    unfold(x + s, amounts);
    return combine(center[start_rows[i]], shares, amounts);
}

//% endif
/* Change the coordinates x for a change of `away` in the start value with the index `slot`. */
static void move_start(double x[], int slot, double away)
{
    const int s = slot / ROM_ROOM(SETTABLE), i = slot % ROM_ROOM(SETTABLE);
    for (int j = 0; j < RANK; j++)
        x[j * STACK + s] += gains[i * RANK + j] * away{{ " * (s ? SECONDS / %s : 1)" % (rate | number) if rate }};
}

/* Compute the initial coordinates from the start values. If the importer has set any reduced
 * coordinate directly, the start values are ignored. */
static void place_start(snapshot *now)
{
    const double *values = now->values + FIRST_START, *usual = defaults + FIRST_START;
    double *x = now->values + FIRST_COORDINATE;
    now->is_placed = 1;
    copy(x, now->origin, N);
    for (int i = 0; i < N; i++)
        if (fabs(x[i] - start_x[i]) > 1e-9 * nominals[FIRST_COORDINATE + i])
            return;
//% if rows
    /* Kaczmarz's method corrects x for each entry that was set, in turn, until all of them match.
     * The other entries follow the modes. */
    for (int count = 0, is_met = 0; count < 10000 && !is_met;) {
        is_met = 1;
        for (int slot = 0; slot < STACK * SETTABLE; slot++) {
            const double least = 1e-10 * nominals[FIRST_START + slot];
            if (fabs(values[slot] - usual[slot]) < 10 * least)
                continue;
            const double away = values[slot] - find_entry(x, slot / SETTABLE, slot % SETTABLE);
            move_start(x, slot, away / 2); /* Half, as a polynomial decoder may be steeper. */
            is_met &= fabs(away) < least;
            count++;
        }
    }
//% else
    for (int slot = 0; slot < STACK * SETTABLE; slot++)
        move_start(x, slot, values[slot] - usual[slot]);
//% endif
}

/* Return the time of the next event, in the ROM's unit. The end of the model's intervals counts as
 * an event, so that a solver stops there. */
static double next_event(const snapshot *now)
{
//% if step
    return time_of(&now->model, now->model.steps + 1);
//% else
    const double side = now->event / SECONDS + BLUR, end = {{ end | number }};
    return fmin(next_jump(side), side < end ? end : HUGE_VAL);
//% endif
}

//% if step
/* Return whether a discrete-time model in model exchange should sample its inputs now. It does so
 * only at the time of an event. Some importers set a controller's response only after the event has
 * ended, which must count. Others then set the earlier inputs again, which must not count. */
static int is_sampling(const snapshot *now)
{
    int is_new = now->phase == IN_EVENT;
    for (int i = 0; i < ROM_INPUTS; i++)
        is_new |= now->values[FIRST_INPUT + i] != now->inputs_before[i];
    return is_new && now->values[TIME] == now->event;
}

//% endif
/* Copy the values that the importer has set into the ROM. */
static void update(instance *self)
{
    snapshot *now = &self->now;
    rom_model *model = &now->model;
    const double *values = now->values, *x = values + FIRST_COORDINATE, t = values[TIME] / SECONDS;
    if (!now->has_moved) {
        if (!now->is_placed{{ " || model->status & ROM_FAILED" if step }})
            place_start(now);
        rom_start(model, t, x, values + FIRST_PARAM);
//% if start.knows_history
        rom_set_history(model, start_u);
//% endif
        now->event = values[TIME];
    }
//% if step
    if (self->type == fmi2ModelExchange && now->has_moved && !is_sampling(now))
        return;
//% else
    model->most_substeps = 1000000; /* An importer's step may be a whole run. */
    copy(model->x, x, N);
    if (self->type == fmi2ModelExchange)
        model->t = t;
    if (self->type == fmi2CoSimulation || now->phase != RUNNING)
        now->event = values[TIME];
//% endif
    rom_set_params(model, values + FIRST_PARAM);
    rom_set_inputs(model, values + FIRST_INPUT);
}
//% if not step

/* Compute the derivatives of the states, and their Jacobian unless that is NULL. Within BLUR of a
 * jump of the operators, the latest event selects the interval. Elsewhere the time selects it, so
 * the result is right even if the importer handles an event late or never. */
static void differentiate(snapshot *now, double jacobian[])
{
    const rom_model *model = &now->model;
    const double t = now->values[TIME] / SECONDS, side = now->event / SECONDS + BLUR;
    const moment at = {&model->setting, fmax(t - BLUR, fmin(side, t + BLUR)), model->inputs};
    evaluate(at, model->x, now->values + FIRST_RATE, jacobian);
    for (int i = 0; i < N; i++)
        now->values[FIRST_RATE + i] /= SECONDS;
}
//% endif

/* Return the array of all variables, after recomputing it if anything was set. */
static const double *results(instance *self)
{
    snapshot *now = &self->now;
    rom_model *model = &now->model;
    const int status = model->status;
    if (now->is_stale) {
        update(self);
        rom_outputs(model, now->values + FIRST_OUTPUT);
        rom_decode(model->x, now->values + FIRST_ENTRY);
//% if step
        copy(now->values + FIRST_COORDINATE, model->x, N);
//% else
        differentiate(now, NULL);
//% endif
    }
    /* A parameter that is only tried and then restored must not fail the run. */
    if (now->has_moved)
        model->status = status;
    now->is_stale = 0;
    return now->values;
}

static int is_among(fmi2ValueReference vr, int first, int count)
{
    return vr >= (unsigned)first && vr < (unsigned)(first + count);
}

/* Return a pointer to the number that setting a variable changes. */
static double *target(snapshot *now, fmi2ValueReference vr)
{
    if (slots[vr] >= 0)
        return now->values + FIRST_START + slots[vr];
    if (now->phase == INITIALISING && is_among(vr, FIRST_COORDINATE, CONTINUOUS))
        return now->origin + (vr - FIRST_COORDINATE);
    return now->values + vr;
}

static void assign(snapshot *now, fmi2ValueReference vr, double value)
{
    double *place = target(now, vr);
    if (*place != value && (slots[vr] >= 0 || place != now->values + vr))
        now->is_placed = 0;
    *place = value;
    now->is_stale = 1;
}

static fmi2Status set_time(instance *self, double time)
{
    snapshot *now = &self->now;
    if (!now->has_moved && now->phase != INITIALISING && time != now->values[TIME]) {
        update(self);
        now->has_moved = 1;
    }
    now->values[TIME] = time;
    now->is_stale = 1;
    return fmi2OK;
}

static fmi2Status enter(instance *self, phase next)
{
    update(self);
    if (self->now.phase == INITIALISING)
        self->now.start_time = self->now.values[TIME];
    self->now.phase = next;
    self->now.has_run |= next == RUNNING;
    self->now.is_stale = 1;
    return report(self);
}

/* ---- Both modes ----------------------------------------------------------------------------- */

FMI2_Export const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

FMI2_Export const char *fmi2GetVersion(void) { return fmi2Version; }

FMI2_Export fmi2Status fmi2Reset(fmi2Component c)
{
    snapshot *now = &((instance *)c)->now;
    memset(now, 0, sizeof *now);
    copy(now->values, defaults, VARIABLES);
    now->values[TIME] = ROM_START_TIME * SECONDS;
    copy(now->origin, start_x, N);
    now->is_stale = 1;
    return fmi2OK;
}

FMI2_Export fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid,
                                          fmi2String resources,
                                          const fmi2CallbackFunctions *callbacks,
                                          fmi2Boolean visible, fmi2Boolean logging)
{
    instance *self = name && callbacks ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    (void)resources, (void)visible, (void)logging;
    if (!self)
        return NULL;
    self->name = memcpy(self + 1, name, strlen(name) + 1);
    self->type = type;
    self->logger = callbacks->logger;
    self->environment = callbacks->componentEnvironment;
    if (!guid || strcmp(guid, GUID) != 0) {
        say(self, fmi2Error, "The GUID is that of another FMU. Unpack this one anew.");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

FMI2_Export void fmi2FreeInstance(fmi2Component c) { free(c); }

FMI2_Export fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                                           const fmi2String categories[])
{
    (void)c, (void)on, (void)count, (void)categories; /* only warnings and errors are logged */
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance,
                                           fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop,
                                           fmi2Real stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    return set_time(c, start);
}

FMI2_Export fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return (void)c, fmi2OK; }

FMI2_Export fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    return enter(c, ((instance *)c)->type == fmi2ModelExchange ? IN_EVENT : RUNNING);
}

FMI2_Export fmi2Status fmi2Terminate(fmi2Component c) { return (void)c, fmi2OK; }

FMI2_Export fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                   fmi2Real to[])
{
    const double *values = results(c);
    for (size_t i = 0; i < count; i++) {
        if (vr[i] >= VARIABLES)
            return say(c, fmi2Error, "No variable has this value reference.");
        to[i] = values[vr[i]];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                   const fmi2Real from[])
{
    instance *self = c;
    snapshot *now = &self->now;
    const int takes_states = now->phase == INITIALISING || self->type == fmi2ModelExchange;
    for (size_t i = 0; i < count; i++) {
        /* Some importers send every parameter again at each step, those of the start too. */
        const int is_start = vr[i] < VARIABLES && slots[vr[i]] >= 0;
        if (!(is_among(vr[i], FIRST_PARAM, ROM_PARAMS + ROM_INPUTS)
              || (is_among(vr[i], FIRST_COORDINATE, CONTINUOUS) && takes_states)
              || (is_start && (!now->has_moved || from[i] == *target(now, vr[i])))))
            return say(c, fmi2Error, "Only parameters and inputs can be set; and the start until "
                                     "the run begins.");
        assign(now, vr[i], from[i]);
    }
    return fmi2OK;
}

/* Every variable is real. */
#define NONE_OF(Name, type)                                                                        \
    FMI2_Export fmi2Status Name(fmi2Component c, const fmi2ValueReference vr[], size_t count,      \
                                type values[])                                                     \
    {                                                                                              \
        (void)vr, (void)values;                                                                    \
        return count ? say(c, fmi2Error, "This FMU has real variables alone.") : fmi2OK;           \
    }

NONE_OF(fmi2GetInteger, fmi2Integer)
NONE_OF(fmi2GetBoolean, fmi2Boolean)
NONE_OF(fmi2GetString, fmi2String)
NONE_OF(fmi2SetInteger, const fmi2Integer)
NONE_OF(fmi2SetBoolean, const fmi2Boolean)
NONE_OF(fmi2SetString, const fmi2String)

static fmi2Status store(fmi2Component c, const void *from, fmi2FMUstate *state)
{
    if (!*state && !(*state = malloc(sizeof(snapshot))))
        return say(c, fmi2Error, "Out of memory.");
    memcpy(*state, from, sizeof(snapshot));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return store(c, &((instance *)c)->now, state);
}

FMI2_Export fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!state)
        return say(c, fmi2Error, "The state is NULL.");
    memcpy(&((instance *)c)->now, state, sizeof(snapshot));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    if (state) {
        free(*state);
        *state = NULL;
    }
    return (void)c, fmi2OK;
}

FMI2_Export fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    *size = sizeof(snapshot);
    return (void)c, (void)state, fmi2OK;
}

FMI2_Export fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                                             size_t size)
{
    if (!state || size < sizeof(snapshot))
        return say(c, fmi2Error, "The state is NULL, or its buffer is too small.");
    memcpy(bytes, state, sizeof(snapshot));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                               fmi2FMUstate *state)
{
    if (size != sizeof(snapshot))
        return say(c, fmi2Error, "These bytes are no state of this FMU.");
    *state = NULL;
    return store(c, bytes, state);
}

/* A request for the derivatives of the unknowns, as the knowns move in the direction `seed`. */
typedef struct {
    const fmi2ValueReference *unknowns, *knowns;
    size_t unknown_count, known_count;
    const fmi2Real *seed;
} direction;

/* Take finite differences with a step of h, and return whether the results are finite. They are
 * exact for cubics, and one-sided because a parameter often lies at the end of its range. */
static int difference(instance *self, const snapshot *saved, direction along, double h, double to[])
{
    static const double weights[] = {-11 / 6.0, 3, -1.5, 1 / 3.0};
    snapshot *now = &self->now;
    fill(to, (int)along.unknown_count, 0);
    for (int k = 0; k < 4; k++) {
        for (size_t i = 0; i < along.known_count; i++)
            assign(now, along.knowns[i], *target(now, along.knowns[i]) + k * h * along.seed[i]);
        const double *values = results(self);
        for (size_t i = 0; i < along.unknown_count; i++) {
            const fmi2ValueReference vr = along.unknowns[i];
            to[i] += weights[k] / h * (values[vr] - saved->values[vr]);
        }
        memcpy(now, saved, sizeof *now);
    }
    return are_finite(to, (int)along.unknown_count);
}
//% if not step

/* Use the exact Jacobian if all unknowns are rates and all knowns are states, as when a solver
 * calls. Return whether that was the case. */
static int use_jacobian(snapshot *now, direction along, double to[])
{
    double *jacobian = now->model.matrix;
    for (size_t i = 0; i < along.unknown_count; i++)
        if (!is_among(along.unknowns[i], FIRST_RATE, N))
            return 0;
    for (size_t j = 0; j < along.known_count; j++)
        if (!is_among(along.knowns[j], FIRST_COORDINATE, N))
            return 0;
    differentiate(now, jacobian);
    for (size_t i = 0; i < along.unknown_count; i++) {
        const double *row = jacobian + (along.unknowns[i] - FIRST_RATE);
        to[i] = 0;
        for (size_t j = 0; j < along.known_count; j++)
            to[i] += row[(along.knowns[j] - FIRST_COORDINATE) * N] * along.seed[j] / SECONDS;
    }
    return 1;
}
//% endif

FMI2_Export fmi2Status fmi2GetDirectionalDerivative(fmi2Component c,
    const fmi2ValueReference unknowns[], size_t unknown_count, const fmi2ValueReference knowns[],
    size_t known_count, const fmi2Real seed[], fmi2Real to[])
{
    const direction along = {unknowns, knowns, unknown_count, known_count, seed};
    snapshot *now = &((instance *)c)->now;
    fmi2FMUstate saved = NULL;
    double speed = 0; /* the largest seed, relative to the size of its variable */
    for (size_t i = 0; i < unknown_count; i++)
        if (unknowns[i] >= VARIABLES)
            return say(c, fmi2Error, "No variable has this value reference.");
    for (size_t j = 0; j < known_count; j++) {
        const fmi2ValueReference vr = knowns[j];
        if (!(is_among(vr, FIRST_PARAM, ROM_PARAMS + ROM_INPUTS)
              || is_among(vr, FIRST_COORDINATE, CONTINUOUS) || (vr < VARIABLES && slots[vr] >= 0)))
            return say(c, fmi2Error, "Derivatives are in states, inputs, parameters or the start.");
        speed = fmax(speed, fabs(seed[j]) / fmax(fabs(*target(now, vr)), nominals[vr]));
    }
    results(c);
//% if not step
    if (use_jacobian(now, along, to))
        return fmi2OK;
//% endif
    if (store(c, now, &saved) != fmi2OK)
        return fmi2Error;
    const double h = speed > 0 ? 1e-4 / speed : 1;
    const int is_done = difference(c, saved, along, h, to) || difference(c, saved, along, -h, to);
    free(saved);
    return is_done ? fmi2OK : say(c, fmi2Error, "The ROM is not defined in this direction.");
}

/* ---- Model exchange ------------------------------------------------------------------------- */

static fmi2Status enter_event(instance *self)
{
//% if step
    snapshot *now = &self->now;
    rom_model *model = &now->model;
    if (now->has_moved && now->values[TIME] != now->event) {
        const double steps = model->steps;
        advance_to(now, now->values[TIME]);
        if (model->steps > steps) { /* An event that comes late still samples for its step. */
            model->t = time_of(model, model->steps);
            model->elapsed = 0;
        }
        now->event = now->values[TIME];
        copy(now->inputs_before, now->values + FIRST_INPUT, ROM_INPUTS);
    }
//% endif
    return enter(self, IN_EVENT);
}

FMI2_Export fmi2Status fmi2EnterEventMode(fmi2Component c) { return enter_event(c); }

FMI2_Export fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info)
{
    const fmi2Status status = enter_event(c);
    const double next = next_event(&((instance *)c)->now);
    memset(info, 0, sizeof *info);
    info->nextEventTimeDefined = is_finite(next);
    info->nextEventTime = is_finite(next) ? next * SECONDS : 0;
    return status;
}

FMI2_Export fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return enter(c, RUNNING); }

/* The status is checked here, because elsewhere the state may be only a trial of the solver. If the
 * solver has stepped past an event, that event is requested, and later times are not checked. */
FMI2_Export fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean is_final,
                                                   fmi2Boolean *event, fmi2Boolean *terminate)
{
    instance *self = c;
    rom_model *model = &self->now.model;
    update(self);
    const double next = next_event(&self->now), t = model->t;
    model->t = fmin(t, next);
    judge(model, model->t);
    model->t = t;
    *event = self->now.values[TIME] / SECONDS > next;
    *terminate = fmi2False;
    return (void)is_final, report(self);
}

FMI2_Export fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) { return set_time(c, time); }

static fmi2Status checked_count(fmi2Component c, size_t count)
{
    return count == CONTINUOUS ? fmi2OK : say(c, fmi2Error, "The number of states is wrong.");
}

FMI2_Export fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count)
{
    snapshot *now = &((instance *)c)->now;
    copy(now->values + FIRST_COORDINATE, x, count == CONTINUOUS ? CONTINUOUS : 0);
    now->is_placed |= CONTINUOUS > 0;
    now->is_stale = 1;
    return checked_count(c, count);
}

FMI2_Export fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count)
{
    copy(x, results(c) + FIRST_COORDINATE, count == CONTINUOUS ? CONTINUOUS : 0);
    return checked_count(c, count);
}

FMI2_Export fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t count)
{
    copy(rates, results(c) + FIRST_RATE, count == CONTINUOUS ? CONTINUOUS : 0);
    return checked_count(c, count);
}

FMI2_Export fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real sizes[],
    size_t count)
{
    copy(sizes, nominals + FIRST_COORDINATE, count == CONTINUOUS ? CONTINUOUS : 0);
    return checked_count(c, count);
}

/* The one indicator changes only if the time moves before the first event has ended. Without that
 * change, OpenModelica never begins to integrate unless its start time is 0. */
FMI2_Export fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count)
{
    const snapshot *now = &((instance *)c)->now;
    const int is_waiting = now->phase == IN_EVENT && !now->has_run;
    fill(indicators, count > 0, is_waiting && now->values[TIME] > now->start_time ? -1 : 1);
    return count <= 1 ? fmi2OK : say(c, fmi2Error, "This FMU has one event indicator.");
}

/* ---- Co-simulation -------------------------------------------------------------------------- */

FMI2_Export fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[],
                                                   size_t count, const fmi2Integer orders[],
                                                   const fmi2Real from[])
{
    snapshot *now = &((instance *)c)->now;
    for (size_t i = 0; i < count; i++) {
        if (!is_among(vr[i], FIRST_INPUT, ROM_INPUTS) || orders[i] < 1 || orders[i] > 3)
            return say(c, fmi2Error, "Only inputs take derivatives, of the orders 1 to 3.");
        now->rates[orders[i] - 1][vr[i] - FIRST_INPUT] = from[i] * pow(SECONDS, orders[i]);
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[],
    size_t count, const fmi2Integer orders[], fmi2Real to[])
{
    (void)vr, (void)orders, (void)to;
    return count ? say(c, fmi2Error, "This FMU gives no derivatives of outputs.") : fmi2OK;
}

FMI2_Export fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean is_final)
{
    instance *self = c;
    snapshot *now = &self->now;
    if (now->phase != RUNNING || !(h >= 0 && fabs(t - now->values[TIME]) <= h / 2 + 1e-9 * fabs(t)))
        return say(c, fmi2Error, "A step must go forward, from where the initialisation or the "
                                 "step before it ended.");
    update(self);
    now->has_moved = 1;
    memcpy(now->model.input_rates, now->rates, sizeof now->rates);
    memset(now->rates, 0, sizeof now->rates);
    advance_to(now, t + h);
    copy(now->values + FIRST_INPUT, now->model.inputs, ROM_INPUTS);
    copy(now->values + FIRST_COORDINATE, now->model.x, N);
    set_time(self, t + h);
    return (void)is_final, report(self);
}

FMI2_Export fmi2Status fmi2CancelStep(fmi2Component c)
{
    return say(c, fmi2Error, "No step is pending.");
}

/* Steps are neither pending nor discarded, so there is no status to give. */
#define UNKNOWN(Name, type)                                                                        \
    FMI2_Export fmi2Status Name(fmi2Component c, const fmi2StatusKind kind, type *value)           \
    {                                                                                              \
        return (void)c, (void)kind, (void)value, fmi2Discard;                                      \
    }

UNKNOWN(fmi2GetStatus, fmi2Status)
UNKNOWN(fmi2GetRealStatus, fmi2Real)
UNKNOWN(fmi2GetIntegerStatus, fmi2Integer)
UNKNOWN(fmi2GetBooleanStatus, fmi2Boolean)
UNKNOWN(fmi2GetStringStatus, fmi2String)
