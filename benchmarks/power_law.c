/* Posterior means of the power law's beta under a Burr prior. See _power_law.py. */
#include <math.h>

void burr_means(long count, int threads, const double *constants, const double *nodes,
                const double *weights, const double *xs, const double *totals, double *means) {
  const double n = constants[0], alpha = constants[1], kappa = constants[2];
  const double location = constants[3], scale = constants[4];
  const double below = constants[5], above = constants[6];
/* With the inner loops unrolled, each lane of a vector takes one data set. */
#pragma omp parallel for simd num_threads(threads) schedule(static)
  for (long i = 0; i < count; i++) {
    const double x = xs[i], slope = n * x - totals[i];
    double centre = log(n) / x, information = 1;
#pragma GCC unroll 2
    for (int step = 0; step < 2; step++) {
      const double expected = exp(centre * x);
      information = n / (centre * centre) + x * x * expected;
      centre += (n / centre + slope - x * expected) / information;
    }
    const double low = fmax(centre - below / sqrt(information), location);
    const double width = centre + above / sqrt(information) - low;
    const double top = n * log(centre) + centre * slope - exp(centre * x);
    double mass = 0, first = 0;
#pragma GCC unroll 64
    for (int j = 0; j < NODES; j++) {
      const double beta = low + width * nodes[j], log_z = log((beta - location) / scale);
      const double prior = (alpha - 1) * log_z - (kappa + 1) * log(1 + exp(alpha * log_z));
      const double weight =
          weights[j] * exp(n * log(beta) + beta * slope - exp(beta * x) - top + prior);
      mass += weight;
      first += weight * beta;
    }
    means[i] = first / mass;
  }
}
