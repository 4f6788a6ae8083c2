/* ARMA(1,1)'s exact likelihood and its gradient in (ar, ma), for LANES series side by side. */
#include <math.h>
#define LANES 32

void evaluate(long groups, long length, const double *y, double ar, double ma, double *out) {
    for (long group = 0; group < groups; group++, y += length * LANES, out += 3 * LANES) {
        double first = (1 + 2 * ar * ma + ma * ma) / (1 - ar * ar);
        double mean[3][LANES] = {0}, variance[3][LANES], sum[3][LANES] = {0}, det[3][LANES] = {0};
        for (int i = 0; i < LANES; i++) {
            variance[0][i] = first;
            variance[1][i] = 2 * (ma + ar * first) / (1 - ar * ar);
            variance[2][i] = 2 * (ar + ma) / (1 - ar * ar);
            det[0][i] = 1;
        }
        for (long t = 0; t < length; t++)
            for (int i = 0; i < LANES; i++) {
                double value = y[t * LANES + i], precision = 1 / variance[0][i];
                double error = value - mean[0][i], weighted = error * precision;
                sum[0][i] += error * weighted;
                det[0][i] *= variance[0][i];
                for (int k = 1; k < 3; k++) {
                    double change = variance[k][i] * precision;
                    double slope = -mean[k][i] * precision - weighted * change;
                    sum[k][i] += error * slope - mean[k][i] * weighted;
                    det[k][i] += change;
                    mean[k][i] = ma * slope + (k == 1 ? value : weighted);
                    variance[k][i] = ma * ma * precision * change + (k == 2) * 2 * ma * (1 - precision);
                }
                mean[0][i] = ar * value + ma * weighted;
                variance[0][i] = 1 + ma * ma * (1 - precision);
            }
        for (int i = 0; i < LANES; i++) {
            out[3 * i] = -(length * log(2 * M_PI) + log(det[0][i]) + sum[0][i]) / 2;
            for (int k = 1; k < 3; k++) out[3 * i + k] = -(det[k][i] + sum[k][i]) / 2;
        }
    }
}
