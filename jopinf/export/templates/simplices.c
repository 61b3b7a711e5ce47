/* Compute the barycentric coordinates `shares` of the point p in a simplex. Return the least of
 * them, which is negative if p lies outside. */
static double shares_of(const double p[], int size, const double origin[], const double map[],
                        double shares[])
{
    double least = shares[size] = 1;
    for (int i = 0; i < size; i++) {
        shares[i] = 0;
        for (int j = 0; j < size; j++)
            shares[i] += map[i * size + j] * (p[j] - origin[j]);
        shares[size] -= shares[i];
        least = fmin(least, shares[i]);
    }
    return fmin(least, shares[size]);
}

/* Interpolate theta linearly in the simplex in which p lies deepest. Return whether p lies inside
 * that simplex, to within `slack`. */
static int simplices(const double p[], int size, double slack, int count, const double origins[],
                     const double maps[], const double corners[], double theta[], int width)
{
    double shares[{{ signals.param | length }} + 1], deepest = -HUGE_VAL;
    for (int s = 0; s < count; s++) {
        const double depth = shares_of(p, size, origins + s * size, maps + s * size * size, shares);
        if (depth > deepest) {
            deepest = depth;
            fill(theta, width, 0);
            for (int i = 0; i <= size; i++)
                add_multiple(theta, shares[i], corners + (s * (size + 1) + i) * width, width);
        }
    }
    return deepest >= -slack;
}
