/* FMI 2.0 around a ROM, for model exchange and co-simulation. Written by jopinf {{ version }}.
 * Compile this file alone: it includes the ROM. */
#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX {{ identifier }}_
#endif
#include "fmi2Functions.h"

#include <stdlib.h>

#include "model.c"

#define GUID "{{ guid }}"
#define SECONDS {{ seconds | number }} /* in a unit of the ROM's time */

/* A value reference is a place in one array of all variables. */
enum {
    TIME,
    FIRST_PARAM,
    FIRST_INPUT = FIRST_PARAM + ROM_PARAMS,
    FIRST_OUTPUT = FIRST_INPUT + ROM_INPUTS,
    FIRST_ENTRY = FIRST_OUTPUT + ROM_OUTPUTS,
    FIRST_COORDINATE = FIRST_ENTRY + ROM_ENTRIES,
    FIRST_RATE = FIRST_COORDINATE + N,
    CONTINUOUS = {{ "0" if step else "N" }}, /* states; a map has time events instead */
    VARIABLES = FIRST_RATE + CONTINUOUS
};

typedef enum { INITIALISING, IN_EVENT, RUNNING } phase;

/* All that fmi2GetFMUstate saves. */
typedef struct {
    rom_model model;
    double values[VARIABLES];
    double rates[3][ROM_ROOM(ROM_INPUTS)];
    double side;  /* in model exchange, a time in the interval that the last event entered */
    phase phase;
    int is_stale; /* whether something was set since the results were computed */
    int reported; /* the flags of the status that have been logged */
} snapshot;

typedef struct {
    snapshot now;
    fmi2Type type;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[];
} instance;

static fmi2Status say(const instance *self, fmi2Status status, const char *message)
{
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (self->logger)
        self->logger(self->environment, self->name, status, category, message);
    return status;
}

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
    return news ? fmi2Warning : fmi2OK;
}

static void advance_to(snapshot *now, double seconds)
{
    const double t = seconds / SECONDS, h = t - now->model.t;
    rom_step(&now->model, h > 1e-15 * fabs(t) ? h : 0); /* round-off must not leave a map's step */
}

/* Hand the model what the importer has set. */
static void update(instance *self)
{
    snapshot *now = &self->now;
    rom_model *model = &now->model;
    const double *values = now->values, t = values[TIME] / SECONDS;
    if (now->phase == INITIALISING)
        rom_start(model, t, CONTINUOUS ? values + FIRST_COORDINATE : NULL, values + FIRST_PARAM);
//% if step
    if (self->type == fmi2ModelExchange && now->phase == RUNNING)
        return; /* between its events a map holds */
    if (now->phase == IN_EVENT)
        advance_to(now, values[TIME]);
//% else
    model->most_substeps = 1000000; /* an importer's step may be a whole run */
    if (self->type == fmi2ModelExchange) {
        model->t = t;
        copy(model->x, values + FIRST_COORDINATE, N);
    }
    if (self->type == fmi2CoSimulation || now->phase != RUNNING)
        now->side = t + {{ blur | number }};
//% endif
    rom_set_params(model, values + FIRST_PARAM);
    rom_set_inputs(model, values + FIRST_INPUT);
}

static const double *results(instance *self)
{
    snapshot *now = &self->now;
    const rom_model *model = &now->model;
    if (now->is_stale) {
        update(self);
        rom_outputs(model, now->values + FIRST_OUTPUT);
        rom_decode(model->x, now->values + FIRST_ENTRY);
//% if step
        copy(now->values + FIRST_COORDINATE, model->x, N);
//% else
        const moment at = {&model->setting, now->side, model->inputs};
        evaluate(at, model->x, now->values + FIRST_RATE, NULL);
        for (int i = 0; i < N; i++)
            now->values[FIRST_RATE + i] /= SECONDS;
//% endif
    }
    now->is_stale = 0;
    return now->values;
}

static fmi2Status enter(instance *self, phase next)
{
    update(self);
    self->now.phase = next;
    self->now.is_stale = 1;
    return report(self);
}

/* ---- Both modes ----------------------------------------------------------------------------- */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    instance *self = name && callbacks ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    (void)resources, (void)visible, (void)logging;
    if (!self)
        return NULL;
    strcpy(self->name, name);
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

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2Reset(fmi2Component c)
{
    snapshot *now = &((instance *)c)->now;
    memset(now, 0, sizeof *now);
    rom_start(&now->model, ROM_START_TIME, NULL, NULL);
    now->values[TIME] = ROM_START_TIME * SECONDS;
    copy(now->values + FIRST_PARAM, start_p, ROM_PARAMS);
    copy(now->values + FIRST_INPUT, now->model.inputs, ROM_INPUTS);
    copy(now->values + FIRST_COORDINATE, start_x, N);
    now->is_stale = 1;
    return fmi2OK;
}

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[])
{
    (void)c, (void)on, (void)count, (void)categories; /* only warnings and errors are logged */
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    return fmi2SetTime(c, start);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return (void)c, fmi2OK; }

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    return enter(c, ((instance *)c)->type == fmi2ModelExchange ? IN_EVENT : RUNNING);
}

fmi2Status fmi2Terminate(fmi2Component c) { return (void)c, fmi2OK; }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real to[])
{
    const double *values = results(c);
    for (size_t i = 0; i < count; i++) {
        if (vr[i] >= VARIABLES)
            return say(c, fmi2Error, "No variable has this value reference.");
        to[i] = values[vr[i]];
    }
    return fmi2OK;
}

static int is_among(fmi2ValueReference vr, int first, int count)
{
    return vr >= (unsigned)first && vr < (unsigned)(first + count);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       const fmi2Real from[])
{
    instance *self = c;
    const int is_early = self->now.phase == INITIALISING;
    for (size_t i = 0; i < count; i++) {
        const int is_state = is_among(vr[i], FIRST_COORDINATE, CONTINUOUS);
        if (!(is_among(vr[i], FIRST_PARAM, ROM_PARAMS + ROM_INPUTS)
              || (is_state && (is_early || self->type == fmi2ModelExchange))))
            return say(c, fmi2Error, "Only parameters and inputs can be set; and states until "
                                     "the initialisation ends.");
        self->now.values[vr[i]] = from[i];
        self->now.is_stale = 1;
    }
    return fmi2OK;
}

/* Every variable is real. */
#define NONE_OF(Name, type)                                                                        \
    fmi2Status Name(fmi2Component c, const fmi2ValueReference vr[], size_t count, type values[])   \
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

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return store(c, &((instance *)c)->now, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!state)
        return say(c, fmi2Error, "The state is NULL.");
    memcpy(&((instance *)c)->now, state, sizeof(snapshot));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    if (state) {
        free(*state);
        *state = NULL;
    }
    return (void)c, fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    *size = sizeof(snapshot);
    return (void)c, (void)state, fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    if (!state || size < sizeof(snapshot))
        return say(c, fmi2Error, "The state is NULL, or its buffer is too small.");
    memcpy(bytes, state, sizeof(snapshot));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state)
{
    if (size != sizeof(snapshot))
        return say(c, fmi2Error, "These bytes are no state of this FMU.");
    *state = NULL;
    return store(c, bytes, state);
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t unknown_count, const fmi2ValueReference knowns[],
                                        size_t known_count, const fmi2Real seed[], fmi2Real to[])
{
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seed, (void)to;
    return say(c, fmi2Error, "This FMU gives no directional derivatives.");
}

/* ---- Model exchange ------------------------------------------------------------------------- */

fmi2Status fmi2EnterEventMode(fmi2Component c) { return enter(c, IN_EVENT); }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info)
{
    const fmi2Status status = enter(c, IN_EVENT);
    const snapshot *now = &((instance *)c)->now;
    const double next = {{ "time_of(&now->model, now->model.steps + 1)" if step else "next_jump(now->side)" }};
    memset(info, 0, sizeof *info);
    info->nextEventTimeDefined = is_finite(next);
    info->nextEventTime = is_finite(next) ? next * SECONDS : 0;
    return status;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return enter(c, RUNNING); }

/* Only here is a state the solver's result, and not one of its trials. */
fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean is_final, fmi2Boolean *event,
                                       fmi2Boolean *terminate)
{
    instance *self = c;
    update(self);
    judge(&self->now.model, self->now.model.t);
    *event = *terminate = fmi2False;
    return (void)is_final, report(self);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time)
{
    snapshot *now = &((instance *)c)->now;
    now->values[TIME] = time;
    now->is_stale = 1;
    return fmi2OK;
}

static fmi2Status checked_count(fmi2Component c, size_t count)
{
    return count == CONTINUOUS ? fmi2OK : say(c, fmi2Error, "The number of states is wrong.");
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count)
{
    snapshot *now = &((instance *)c)->now;
    copy(now->values + FIRST_COORDINATE, x, count == CONTINUOUS ? CONTINUOUS : 0);
    now->is_stale = 1;
    return checked_count(c, count);
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count)
{
    copy(x, results(c) + FIRST_COORDINATE, count == CONTINUOUS ? CONTINUOUS : 0);
    return checked_count(c, count);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t count)
{
    copy(rates, results(c) + FIRST_RATE, count == CONTINUOUS ? CONTINUOUS : 0);
    return checked_count(c, count);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count)
{
    fill(nominals, count == CONTINUOUS ? CONTINUOUS : 0, {{ nominal | number }});
    return checked_count(c, count);
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count)
{
    (void)indicators;
    return count ? say(c, fmi2Error, "This FMU has time events alone.") : fmi2OK;
}

/* ---- Co-simulation -------------------------------------------------------------------------- */

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                       const fmi2Integer orders[], const fmi2Real from[])
{
    snapshot *now = &((instance *)c)->now;
    for (size_t i = 0; i < count; i++) {
        if (!is_among(vr[i], FIRST_INPUT, ROM_INPUTS) || orders[i] < 1 || orders[i] > 3)
            return say(c, fmi2Error, "Only inputs take derivatives, of the orders 1 to 3.");
        now->rates[orders[i] - 1][vr[i] - FIRST_INPUT] = from[i] * pow(SECONDS, orders[i]);
    }
    return fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[],
                                        size_t count, const fmi2Integer orders[], fmi2Real to[])
{
    (void)vr, (void)orders, (void)to;
    return count ? say(c, fmi2Error, "This FMU gives no derivatives of outputs.") : fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean is_final)
{
    instance *self = c;
    snapshot *now = &self->now;
    if (now->phase != RUNNING || !(h >= 0 && fabs(t - now->values[TIME]) <= h / 2 + 1e-9 * fabs(t)))
        return say(c, fmi2Error, "A step must go forward, from where the initialisation or the "
                                 "step before it ended.");
    update(self);
    memcpy(now->model.input_rates, now->rates, sizeof now->rates);
    memset(now->rates, 0, sizeof now->rates);
    advance_to(now, t + h);
    copy(now->values + FIRST_INPUT, now->model.inputs, ROM_INPUTS);
    copy(now->values + FIRST_COORDINATE, now->model.x, N);
    fmi2SetTime(c, t + h);
    return (void)is_final, report(self);
}

fmi2Status fmi2CancelStep(fmi2Component c) { return say(c, fmi2Error, "No step is pending."); }

/* Steps are neither pending nor discarded, so there is no status to give. */
#define UNKNOWN(Name, type)                                                                        \
    fmi2Status Name(fmi2Component c, const fmi2StatusKind kind, type *value)                       \
    {                                                                                              \
        return (void)c, (void)kind, (void)value, fmi2Discard;                                      \
    }

UNKNOWN(fmi2GetStatus, fmi2Status)
UNKNOWN(fmi2GetRealStatus, fmi2Real)
UNKNOWN(fmi2GetIntegerStatus, fmi2Integer)
UNKNOWN(fmi2GetBooleanStatus, fmi2Boolean)
UNKNOWN(fmi2GetStringStatus, fmi2String)
