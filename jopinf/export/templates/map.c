/* ---- Stepping a map ------------------------------------------------------------------------- */

/* The model's samples are rows of inputs: a guess of the next, the present ones, and then those of
 * ever earlier steps. */
enum { SAMPLES = STACK + 2 };

static double time_of(const rom_model *model, double steps)
{
    return model->origin + steps * ROM_STEP;
}

/* A step belongs to the interval that it enters. */
static moment present(const rom_model *model)
{
    const moment at = {&model->sampled, time_of(model, model->steps + 0.5), model->samples};
    return at;
}

/* Find the present state from the one before. */
static void follow(rom_model *model)
{
    const double t = time_of(model, model->steps - 0.5);
    const moment at = {&model->sampled_before, t, model->samples + ROM_INPUTS};
    evaluate(at, model->before, model->x, NULL);
    judge(model, model->t);
}

static void record(rom_model *model, const double inputs[])
{
    const int rows = model->steps > 0 || model->knows_history ? 2 : SAMPLES;
    for (int row = 0; row < rows; row++)
        copy(model->samples + row * ROM_INPUTS, inputs, ROM_INPUTS);
}

/* Take other inputs for the present step. */
static void sample(rom_model *model, const double inputs[])
{
    record(model, inputs);
//% if feedthrough
    if (model->steps > 0)
        follow(model);
//% endif
}

static void prepare(rom_model *model)
{
    model->origin = model->t;
    model->sampled = model->setting;
    record(model, model->inputs);
}

/* The time counts from the last step, so that round-off does not add up in it. */
static void advance(rom_model *model, double h)
{
    /* A time may miss that of a step by a little, if that is little beside h too. */
    const double slack = {{ slack | number }} * fmin(h, ROM_STEP) + 1e-15 * fabs(model->t);
    const double before = model->elapsed, count = floor((before + h + slack) / ROM_STEP);
    if (count > {{ most_steps | number }})
        model->status |= ROM_UNDEFINED;
    while ((double)model->substeps < count && !(model->status & ROM_FAILED)) {
        double inputs[ROM_ROOM(ROM_INPUTS)] = {0};
        for (int i = SAMPLES * ROM_INPUTS - 1; i >= ROM_INPUTS; i--)
            model->samples[i] = model->samples[i - ROM_INPUTS];
        copy(model->before, model->x, N);
        model->sampled_before = model->sampled;
        model->sampled = model->setting;
        model->steps++;
        model->substeps++;
        extrapolate(model, (double)model->substeps * ROM_STEP - before, inputs);
        record(model, inputs);
        follow(model);
    }
    const double rest = before + h - count * ROM_STEP;
    model->elapsed = count > 0 && rest <= slack ? 0 : rest;
    model->t = fmax(model->t, time_of(model, model->steps) + model->elapsed);
}
//% if stack > 1

void rom_set_history(rom_model *model, const double inputs[])
{
    for (int lag = STACK - 1; lag > 0; lag--)
        for (int i = 0; i < ROM_INPUTS; i++)
            model->samples[(lag + 1) * ROM_INPUTS + i] = *inputs++;
    model->knows_history = 1;
}
//% endif
