/* What the loops are given: strided arrays, the panel's layout, and scratch memory. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef ptrdiff_t idx;
typedef double quad __attribute__((vector_size(32), may_alias));

/* Up to three axes, aligned on the last, with steps in elements. */
typedef struct {
    double *data;
    idx size[3], step[3];
} Array;

#define AT(a, k, j, i) ((a).data[(k) * (a).step[0] + (j) * (a).step[1] + (i) * (a).step[2]])
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* A few entities at a time are spread over all periods, with zeros in their missing cells. In a
 * sparse panel each entity keeps its cells together, and the periods' columns come to them. */
typedef struct {
    const int64_t *starts;
    const int32_t *period;
    idx n_entities, n_periods;
    int sparse;
} Layout;

enum { GROUP = 4, MOST_LANES = 8, CHUNK = 512 };
enum { ORDERS = 5, TERMS = 10 }; /* as in losses/logistic_normal.py */

static idx padded(idx n) { return (n + MOST_LANES - 1) / MOST_LANES * MOST_LANES; }

typedef struct {
    void (*expand)(Layout, Array left, Array right, double *cells, double *scratch);
    void (*sums)(Layout, Array values, const double *scale, Array by_period, Array by_entity,
                 Array left, Array right, double *scratch);
    void (*pull)(Layout, const double *weights, const double *scores, idx rank, int to_periods,
                 Array entities, Array periods, Array moves, Array pulled, double *scratch);
    void (*gram)(Array x, const double *weights, Array products, double *scratch);
    void (*apply)(Array blocks, Array stack, Array product);
    void (*invert)(Array blocks, double jitter, Array inverse, double *scratch);
    double (*logit)(idx n, const double *y, const double *z, double *score, double *curvature);
    void (*heat)(Array table, const int64_t *node, const double *dz, const double *dv,
                 Array series);
    void (*there_and_back)(idx n, idx t, const float *matrix, const float *vector, float *total);
} Loops;
