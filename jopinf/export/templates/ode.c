/* ---- Stepping an ODE ------------------------------------------------------------------------ */

/* Rodas5P (G. Steinebach, 2023), a Rosenbrock method of order 5. It is stable however stiff the
 * model is, and solves only linear systems, so that every substep takes the same work. The tables
 * are its coefficients: `nodes` for the times of the stages, `drifts` for the time derivative,
 * `moves` for the states of the stages, and `couplings` for the earlier stages. */
enum { STAGES = 8 };

#define GAMMA 0.21193756319429014

static const double nodes[STAGES] = {
    0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1,
};
static const double drifts[STAGES] = {
    GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
};
static const double moves[STAGES][STAGES] = {
    {0},
    {3},
    {2.849394379747939, 0.45842242204463923},
    {-6.954028509809101, 2.489845061869568, -10.358996098473584},
    {2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1, 1},
};
static const double couplings[STAGES][STAGES] = {
    {0},
    {-14.155112264123755},
    {-17.97296035885952, -2.859693295451294},
    {147.12150275711716, -1.41221402718213, 71.68940251302358},
    {165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306},
    {24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471},
    {30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662},
    {37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627},
};

#define ENTRY(row, column) matrix[(column) * N + (row)]

static void swap(double *a, double *b)
{
    const double kept = *a;
    *a = *b;
    *b = kept;
}

/* Compute the LU factors in place, with row pivoting. A singular matrix leads to NaN. */
static void factorise(double matrix[], int pivots[])
{
    for (int k = 0; k < N; k++) {
        pivots[k] = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(ENTRY(i, k)) > fabs(ENTRY(pivots[k], k)))
                pivots[k] = i;
        for (int j = k; j < N; j++)
            swap(&ENTRY(k, j), &ENTRY(pivots[k], j));
        ENTRY(k, k) = 1 / ENTRY(k, k);
        for (int i = k + 1; i < N; i++)
            ENTRY(i, k) *= ENTRY(k, k);
        for (int j = k + 1; j < N; j++)
            add_multiple(&ENTRY(k + 1, j), -ENTRY(k, j), &ENTRY(k + 1, k), N - k - 1);
    }
}

/* Solve a linear system with the factors from factorise. The solution replaces b. */
static void solve(const double matrix[], const int pivots[], double b[])
{
    for (int k = 0; k < N; k++) {
        swap(&b[k], &b[pivots[k]]);
        add_multiple(b + k + 1, -b[k], &ENTRY(k + 1, k), N - k - 1);
    }
    for (int k = N - 1; k >= 0; k--) {
        b[k] *= ENTRY(k, k);
        add_multiple(b, -b[k], &ENTRY(0, k), k);
    }
}

/* A part of a step in which no operator jumps. Its times count from the start of the step. */
typedef struct {
    double from, to;
} stretch;

/* Evaluate the right-hand side at `elapsed` after the start of the step. */
static void rate_at(const rom_model *model, stretch part, double elapsed, const double x[],
                    double rate[], double jacobian[])
{
    double inputs[ROM_ROOM(ROM_INPUTS)] = {0};
    const moment at = {&model->setting, model->t + (part.from + part.to) / 2, inputs};
    extrapolate(model, elapsed, inputs);
    evaluate(at, x, rate, jacobian);
}

/* Compute the time derivative of the right-hand side at a fixed state, by a central difference.
 * Only the inputs contribute to it. */
static void drift_at(const rom_model *model, stretch part, double elapsed, double h, double drift[])
{
    const double nudge = 1e-4 * h;
    double earlier[N];
    int moving = 0;
    for (int i = 0; i < 3 * ROM_INPUTS; i++)
        moving |= model->input_rates[i % 3][i / 3] != 0;
    fill(drift, N, 0);
    if (!moving)
        return;
    rate_at(model, part, elapsed - nudge, model->x, earlier, NULL);
    rate_at(model, part, elapsed + nudge, model->x, drift, NULL);
    for (int i = 0; i < N; i++)
        drift[i] = (drift[i] - earlier[i]) / (2 * nudge);
}

/* Try one substep, and return its error as a multiple of the tolerance. */
static double attempt(rom_model *model, stretch part, double elapsed, double h, double next[])
{
    double k[STAGES][N], drift[N], *matrix = model->matrix, squares = 0;
    int pivots[N];
    drift_at(model, part, elapsed, h, drift);
    rate_at(model, part, elapsed, model->x, k[0], matrix);
    for (int i = 0; i < N * N; i++)
        matrix[i] = -matrix[i];
    for (int i = 0; i < N; i++)
        ENTRY(i, i) += 1 / (GAMMA * h);
    factorise(matrix, pivots);

    for (int s = 0; s < STAGES; s++) {
        copy(next, model->x, N);
        for (int j = 0; j < s; j++)
            add_multiple(next, moves[s][j], k[j], N);
        if (s > 0)
            rate_at(model, part, elapsed + nodes[s] * h, next, k[s], NULL);
        for (int j = 0; j < s; j++)
            add_multiple(k[s], couplings[s][j] / h, k[j], N);
        add_multiple(k[s], drifts[s] * h, drift, N);
        solve(matrix, pivots, k[s]);
    }

    /* The last stage is the difference between the orders 5 and 4, and so estimates the error. */
    for (int i = 0; i < N; i++) {
        const double error = k[STAGES - 1][i], size = fmax(fabs(model->x[i]), fabs(next[i]));
        const double share = error / (model->tolerance * (size + 1e-3 * model->size));
        next[i] += error;
        squares += share * share;
    }
    return is_finite(squares) ? sqrt(squares / N) : HUGE_VAL;
}

/* Integrate over one stretch, with substeps that adapt to the tolerance. If only a quarter of
 * most_substeps is left and that would not reach the end, those substeps divide the remaining time
 * equally, whatever their error. */
static void cross(rom_model *model, stretch part)
{
    const int most = model->most_substeps > 0 ? model->most_substeps : 1;
    double elapsed = part.from, next[N];
    for (int left = most; elapsed < part.to && !(model->status & ROM_FAILED); left--) {
        const double remaining = part.to - elapsed;
        const double needed = fmax(ceil(remaining / model->substep), 1);
        const int forced = left - 1 <= (most - 1) / 4 && needed >= left;
        const double count = forced ? left : needed, h = remaining / count;
        const double error = attempt(model, part, elapsed, h, next);
        const double allowed = h * fmin(fmax(0.9 * pow(error, -0.2), 0.2), 6);
        /* An accurate substep that was shortened to land on the end must not shrink the next. */
        model->substep = count == 1 && allowed > h ? fmax(allowed, model->substep) : allowed;
        model->substeps++;
        if (error <= 1 || forced) {
            model->status |= error <= 1 ? ROM_OK : ROM_INACCURATE;
            elapsed = count == 1 ? part.to : elapsed + h;
            copy(model->x, next, N);
            judge(model, model->t);
        }
    }
}

/* Return the first time after t at which an operator jumps, or infinity. */
static double next_jump(double t)
{
//% if edges
    for (size_t i = 0; i < sizeof jumps / sizeof *jumps; i++)
        if (jumps[i] > t)
            return jumps[i];
//% else
    (void)t;
//% endif
    return HUGE_VAL;
}

/* Advance by the time h, in stretches that end where an operator jumps. */
static void advance(rom_model *model, double h)
{
    stretch part = {0, 0};
    for (double jump = model->t; part.to < h; part.from = part.to) {
        jump = next_jump(jump);
        part.to = fmin(jump - model->t, h);
        cross(model, part);
    }
    model->t += h;
}

static moment present(const rom_model *model)
{
    const moment at = {&model->setting, model->t, model->inputs};
    return at;
}

/* Finish the work of rom_start. */
static void prepare(rom_model *model)
{
    model->tolerance = 1e-8;
    model->most_substeps = 1000;
    model->substep = HUGE_VAL;
}
