/* Evaluate a spline at the parameter p into theta, and return whether p lies from `low` to `high`.
 * For each piece, `slopes` holds the derivatives at its start, with a row for each order from 0. */
static int spline(double p, double low, double high, const double starts[], int pieces,
                  const double slopes[], int orders, double theta[], int width)
{
    int piece = 0;
    while (piece + 1 < pieces && p >= starts[piece + 1])
        piece++;
    double power = 1;
    fill(theta, width, 0);
    for (int order = 0; order < orders; order++) {
        add_multiple(theta, power, slopes + (piece * orders + order) * width, width);
        power *= (p - starts[piece]) / (order + 1);
    }
    return p >= low && p <= high;
}
