/* The speed limit: a censored Weibull bootstrap on one core, with derivatives worked out by hand.
 * Usage: weibull_loop SHAPE SCALE STOP N REPLICATES
 * Prints the seconds taken, and the mean and standard deviation of the estimated shape. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int count, char **words) {
    if (count != 6) return 2;
    double shape = atof(words[1]), log_scale = log(atof(words[2])), log_stop = log(atof(words[3]));
    int n = atoi(words[4]), replicates = atoi(words[5]);
    double *x = malloc(n * sizeof *x), total = 0, squares = 0;
    uint64_t state = 1;
    clock_t began = clock();
    for (int r = 0; r < replicates; r++) {
        double failures = 0, failed_logs = 0, k = shape;
        for (int i = 0; i < n; i++) {
            state = state * 6364136223846793005u + 1442695040888963407u;
            x[i] = ((state >> 11) + 0.5) * 0x1p-53;
        }
        for (int i = 0; i < n; i++) {
            double life = log_scale + log(-log(x[i])) / shape;
            failures += life <= log_stop;
            failed_logs += life <= log_stop ? life : 0;
            x[i] = life <= log_stop ? life : log_stop;
        }
        /* The scale has a closed form given the shape, so Newton runs on the shape alone. */
        for (int step = 0; step < 50; step++) {
            double s0 = 0, s1 = 0, s2 = 0;
            for (int i = 0; i < n; i++) {
                double power = exp(k * x[i]);
                s0 += power, s1 += power * x[i], s2 += power * x[i] * x[i];
            }
            double change = (1 / k + failed_logs / failures - s1 / s0) / (1 / (k * k) + s2 / s0 - s1 * s1 / (s0 * s0));
            k += change;
            if (fabs(change) < 1e-4 * k) break;
        }
        total += k, squares += k * k;
    }
    double mean = total / replicates;
    printf("%g %.9g %.9g\n", (double)(clock() - began) / CLOCKS_PER_SEC, mean, sqrt(squares / replicates - mean * mean));
    free(x);
    return 0;
}
