/* Written by jopinf {{ version }}. The header says how to use it. The code comes first, and the learned
 * numbers last. */
#include "{{ header }}"

#include <math.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "A failed run is told by NaN: compile this file without -ffast-math or -Ofast."
#endif

/* C99's keyword for pointers that do not overlap is unknown to MSVC by default. */
#if defined(_MSC_VER) || defined(__GNUC__)
#define APART __restrict
#else
#define APART
#endif

enum {
    RANK = {{ rank }}, /* the number of modes */
    STACK = ROM_START_STATES, /* the number of coordinates of each mode, which are adjacent in x */
    N = ROM_COORDINATES,
    SHAPES = {{ decoder.shapes.shape[1] }}, /* the modes, plus any further vectors of a polynomial decoder */
    HIGHEST = {{ highest }} /* the highest degree of any term */
};

//% for table in arrays
static const double {{ table.name }}[{{ table.values.size }}]; /* {{ table.meaning }} */
//% endfor

/* ---- Polynomials ---------------------------------------------------------------------------- */

/* A polynomial that is being evaluated at x, which has `size` variables. add_term accumulates its
 * `rows` results in `value`, and their Jacobian, column by column, unless `jacobian` is NULL. */
typedef struct {
    const double *x;
    int size, rows;
    double *value, *jacobian;
} polynomial;

static void add_multiple(double *APART sum, double factor, const double *APART v, int count)
{
    for (int i = 0; i < count; i++)
        sum[i] += factor * v[i];
}

/* Advance `modes`, the indices of a monomial's factors, in the order x0 x0, x1 x0, x1 x1, x2 x0 and
 * so on. Return 0 after the last monomial. */
static int next_monomial(int modes[], int degree, int size)
{
    int k = degree - 1;
    if (degree == 0)
        return 0;
    for (; k > 0 && modes[k] == modes[k - 1]; k--)
        modes[k] = 0;
    return ++modes[k] < size;
}

/* Return the product of a monomial's factors, except the one at `skipped`; -1 skips none. */
static double product(const double x[], const int modes[], int degree, int skipped)
{
    double result = 1;
    for (int k = 0; k < degree; k++)
        if (k != skipped)
            result *= x[modes[k]];
    return result;
}

/* Add theta times an operator, which has a column for each monomial of one degree. */
static void add_term(const polynomial *sum, int degree, double theta, const double *column)
{
    const int rows = sum->rows;
    int modes[HIGHEST] = {0};
    if (theta == 0 || degree > HIGHEST)
        return;
    do {
        add_multiple(sum->value, theta * product(sum->x, modes, degree, -1), column, rows);
        for (int k = 0; sum->jacobian && k < degree; k++) {
            const double slope = theta * product(sum->x, modes, degree, k);
            add_multiple(sum->jacobian + modes[k] * rows, slope, column, rows);
        }
        column += rows;
    } while (next_monomial(modes, degree, sum->size));
}

static void fill(double values[], int count, double value)
{
    for (int i = 0; i < count; i++)
        values[i] = value;
}

static void copy(double to[], const double from[], int count)
{
    for (int i = 0; i < count; i++)
        to[i] = from[i];
}

/* This replaces isfinite, which is a function call in some C libraries. */
static int is_finite(double value) { return fabs(value) < HUGE_VAL; }

static int are_finite(const double values[], int count)
{
    for (int i = 0; i < count; i++)
        if (!is_finite(values[i]))
            return 0;
    return 1;
}
//% if interpolations | selectattr("is_spline") | list

//% include "spline.c"
//% endif
//% if interpolations | rejectattr("is_spline") | list

//% include "simplices.c"
//% endif

/* ---- The model ------------------------------------------------------------------------------ */

/* The values on which a coefficient may depend. The time serves only to select an interval. */
typedef struct {
    const rom_setting *setting;
    double t;
    const double *inputs;
} moment;

#define P(i) at.setting->params[i]
//% if step
#define U(i, lag) at.inputs[((lag) + 1) * ROM_INPUTS + (i)] /* `lag` steps ago; -1 is the next */
//% else
#define U(i) at.inputs[i]
//% endif
//% macro terms(blocks)
//% for block in blocks
    add_term(&sum, {{ block.degree }}, {{ block.theta }}, {{ block.table.name }});
//% endfor
//% endmacro

/* Evaluate the right-hand side at x, and its Jacobian unless `jacobian` is NULL. */
static void evaluate(moment at, const double x[], double value[], double jacobian[])
{
    const polynomial sum = {x, N, N, value, jacobian};
    fill(value, N, 0);
    fill(jacobian, jacobian ? N * N : 0, 0);
{{ terms(rhs) }}    (void)at;
}

//% if ranges
/* Return whether an input, or one of a few representative entries of the state, lies far outside
 * its trained range. */
static int is_far(const rom_model *model)
{
    enum { WATCHED = {{ ranges.owners | length }} };
    int far_out = 0;
    for (int i = 0; i < ROM_INPUTS; i++)
        far_out |= model->inputs[i] < input_ends[2 * i] || model->inputs[i] > input_ends[2 * i + 1];
    for (int i = 0; i < WATCHED; i++) {
        const double *row = watched + i * (RANK + 2);
        double value = 0;
        for (int j = 0; j < RANK; j++)
            value += row[j + 2] * model->x[j * STACK];
        far_out |= value < row[0] || value > row[1];
    }
    return far_out;
}

//% endif
/* Update and return the status, for the times from `since` to the present. If the run has failed,
 * set its state to NaN. */
static int judge(rom_model *model, double since)
{
    if (!is_finite(model->t) || model->t < since || !are_finite(model->inputs, ROM_INPUTS))
        model->status |= ROM_UNDEFINED;
//% for low, high in spans
    if (model->t < {{ low | number }} || model->t > {{ high | number }})
        model->status |= ROM_UNDEFINED;
//% endfor
//% for low, high in untrained
    if (model->t > {{ low | number }} && since < {{ high | number }})
        model->status |= ROM_EXTRAPOLATED;
//% endfor
//% if ranges
    if (is_far(model))
        model->status |= ROM_EXTRAPOLATED;
//% endif
    for (int i = 0; i < N && !(model->status & ROM_FAILED); i++)
        if (!(fabs(model->x[i]) <= {{ limit | number }} * {{ "model->size" if scale else "fmax(model->size, 1)" }}))
            model->status |= ROM_DIVERGED;
    if (model->status & ROM_FAILED)
        fill(model->x, N, NAN);
    return model->status;
}

/* Compute the inputs at `elapsed` after the present, from their Taylor series. */
static void extrapolate(const rom_model *model, double elapsed, double inputs[])
{
    const double *first = model->input_rates[0], *second = model->input_rates[1];
    const double *third = model->input_rates[2];
    for (int i = 0; i < ROM_INPUTS; i++) {
        const double bend = second[i] + elapsed / 3 * third[i];
        inputs[i] = model->inputs[i] + elapsed * (first[i] + elapsed / 2 * bend);
    }
}

//% include "map.c" if step else "ode.c"

/* ---- The functions of the header ------------------------------------------------------------ */

/* Store the parameters, evaluate the interpolated coefficients, and check the ranges. */
static void take_params(rom_model *model, const double params[])
{
    const moment at = {&model->setting, 0, NULL};
    int defined = are_finite(params, ROM_PARAMS);
    copy(model->params, params, ROM_PARAMS);
    copy(model->setting.params, params, ROM_PARAMS);
//% for theta in singular
    defined &= is_finite({{ theta }});
//% endfor
//% for interpolation in interpolations
    defined &= {{ interpolation.call }},
                      model->setting.interpolated_{{ loop.index0 }}, {{ interpolation.width }});
//% endfor
    if (!defined)
        model->status |= ROM_UNDEFINED;
//% for low, high in trained
    if (P({{ loop.index0 }}) < {{ low | number }} || P({{ loop.index0 }}) > {{ high | number }})
        model->status |= ROM_EXTRAPOLATED;
//% endfor
    (void)at;
}

int rom_start(rom_model *model, double t, const double x[], const double params[])
{
    /* The arguments may point into the model, so they are copied before it is cleared. */
    double first[N], own[ROM_ROOM(ROM_PARAMS)] = {0};
    copy(first, x ? x : start_x, N);
    copy(own, params ? params : start_p, ROM_PARAMS);
    memset(model, 0, sizeof *model);
    model->t = t;
    copy(model->x, first, N);
    copy(model->inputs, start_u{{ " + (STACK - 1) * ROM_INPUTS" if step and stack > 1 }}, ROM_INPUTS);
    take_params(model, own);
    if (!are_finite(first, N))
        model->status |= ROM_UNDEFINED;
    model->size = {{ scale | number }};
    for (int i = 0; i < N; i++)
        model->size = fmax(model->size, fabs(first[i]));
    if (model->size == 0)
        model->size = 1;
    prepare(model);
//% if start.knows_history
    if (!x)
        rom_set_history(model, start_u);
//% endif
    return judge(model, t);
}

void rom_set_inputs(rom_model *model, const double inputs[])
{
    copy(model->inputs, inputs, ROM_INPUTS);
//% if step
    if (model->elapsed == 0)
        sample(model, model->inputs);
//% endif
}

void rom_set_params(rom_model *model, const double params[])
{
    take_params(model, params);
//% if step
    if (model->elapsed == 0)
        model->sampled = model->setting;
//% endif
}

int rom_step(rom_model *model, double h)
{
    const double since = model->t;
    model->substeps = 0;
    if (!(h >= 0 && is_finite(h)))
        model->status |= ROM_UNDEFINED;
    for (int order = 0; order < 3; order++)
        if (!are_finite(model->input_rates[order], ROM_INPUTS))
            model->status |= ROM_UNDEFINED;
    if (judge(model, since) & ROM_FAILED)
        return model->status;
    advance(model, h);
    extrapolate(model, h, model->inputs);
    memset(model->input_rates, 0, sizeof model->input_rates);
    return judge(model, since);
}

void rom_rhs(const rom_model *model, const double x[], double result[])
{
    double value[N]; /* This copy lets `result` be the same array as x. */
    evaluate(present(model), x, value, NULL);
    copy(result, value, N);
}

/* Compute the coefficient of each shape in the full state, from the coordinates x. */
static void unfold(const double x[], double amounts[])
{
    double own[RANK];
    fill(amounts, SHAPES, 0);
    for (int j = 0; j < RANK; j++)
        amounts[j] = own[j] = x[j * STACK];
//% if curve
    const polynomial sum = {own, RANK, SHAPES, amounts, NULL};
{{ terms(curve) -}}
//% endif
}

/* Return one entry of the full state, from its center `entry` and its row `shares` of shapes. */
static double combine(double entry, const double shares[], const double amounts[])
{
    for (int j = 0; j < SHAPES; j++)
        entry += shares[j] * amounts[j];
    return entry;
}
//% if statistics

/* Return the greatest of `count` entries of the state, or the least if `sign` is -1. Each row holds
 * an entry's center, followed by its value in each shape. */
static double extreme(double sign, const double rows[], int count, const double amounts[])
{
    double best = sign * combine(rows[0], rows + 1, amounts);
    for (const double *row = rows; count-- > 0; row += SHAPES + 1)
        best = fmax(best, sign * combine(row[0], row + 1, amounts));
    return sign * best;
}
//% endif

void rom_outputs(const rom_model *model, double outputs[])
{
    const moment at = present(model);
    const polynomial sum = {model->x, N, ROM_OUTPUTS, outputs, NULL};
    fill(outputs, ROM_OUTPUTS, model->status & ROM_FAILED ? NAN : 0);
{{ terms(readout) -}}
//% if statistics
    double amounts[SHAPES];
    unfold(model->x, amounts);
//% for output, sign, table in statistics
    outputs[{{ output }}] = extreme({{ sign }}, {{ table.name }}, {{ table.values | length }}, amounts);
//% endfor
//% endif
    (void)at, (void)sum;
}

void rom_decode(const double x[], double entries[])
{
    double amounts[SHAPES];
    unfold(x, amounts);
    for (int i = 0; i < ROM_ENTRIES; i++)
        entries[i] = combine(center[i], shapes + i * SHAPES, amounts);
}
//% if encoder

void rom_encode(const double states[], double x[])
{
    fill(x, N, 0);
    for (int s = 0; s < STACK; s++, states += ROM_STATE_SIZE)
        for (int i = 0; i < ROM_STATE_SIZE; i++) {
            if (!is_finite({{ encoder.center }}[i])) /* a masked entry */
                continue;
//% if rate
            const double away = s == 0 ? states[i] - {{ encoder.center }}[i] : states[i] / {{ rate | number }};
//% else
            const double away = states[i] - {{ encoder.center }}[i];
//% endif
            for (int j = 0; j < RANK; j++)
                x[j * STACK + {{ "s" if rate else "STACK - 1 - s" }}] += duals[i * RANK + j] * away;
        }
}
//% endif

/* ---- Names and numbers ---------------------------------------------------------------------- */
//% for role, group in signals.items() if group
//% for part in ("name", "unit")

const char rom_{{ role }}_{{ part }}s[{{ group | length }}][{{ group | map(attribute=part) | room }}] = {
{{ group | map(attribute=part) | strings }}
};
//% endfor
//% endfor
//% for table in arrays

static const double {{ table.name }}[{{ table.values.size }}] = {
{{ table | rows }}
};
//% endfor
