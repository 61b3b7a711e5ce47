/* ---- Stepping a discrete-time model --------------------------------------------------------- */

/* model->samples holds rows of inputs: a guess for the next step, the inputs of the present step,
 * and then those of earlier steps, newest first. */
enum { SAMPLES = STACK + 2 };

static double time_of(const rom_model *model, double steps)
{
    return model->origin + steps * ROM_STEP;
}

/* Return the arguments of the coefficients for the coming step, at the time of its midpoint. */
static moment present(const rom_model *model)
{
    const moment at = {&model->sampled, time_of(model, model->steps + 0.5), model->samples};
    return at;
}

/* Compute the present state from the previous one. */
static void follow(rom_model *model)
{
    const double t = time_of(model, model->steps - 0.5);
    const moment at = {&model->sampled_before, t, model->samples + ROM_INPUTS};
    evaluate(at, model->before, model->x, NULL);
    judge(model, model->t);
}

/* Store the inputs of the present step, which are also the guess for the next. At a start without
 * a history, they fill the earlier rows too. */
static void record(rom_model *model, const double inputs[])
{
    const int rows = model->steps > 0 || model->knows_history ? 2 : SAMPLES;
    for (int row = 0; row < rows; row++)
        copy(model->samples + row * ROM_INPUTS, inputs, ROM_INPUTS);
}

/* Replace the inputs of the present step. With feedthrough, that changes the present state. */
static void sample(rom_model *model, const double inputs[])
{
    record(model, inputs);
//% if feedthrough
    if (model->steps > 0)
        follow(model);
//% endif
}

/* Finish the work of rom_start. */
static void prepare(rom_model *model)
{
    model->origin = model->t;
    model->sampled = model->setting;
    record(model, model->inputs);
}

/* Take the whole steps that fall within the time h. The time is measured from the latest step, so
 * that round-off does not accumulate in it. */
static void advance(rom_model *model, double h)
{
    /* A time counts as that of a step if it misses by a small share of both h and ROM_STEP. */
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
