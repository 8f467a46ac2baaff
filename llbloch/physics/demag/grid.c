/* The loops around the transforms. A symmetric tensor is stored as xx, yy, zz, xy, xz, yz. */
#include <stdint.h>

typedef struct {
  int64_t sites, plane;             /* a grid's components lie `plane` apart */
  const int64_t *starts, *points;   /* each site's points of the grid */
  const double *weights;            /* its share of each, times its moment */
  const double (*local)[6];
  double *source;
  const double *result;
} Transfer;

void spread(const Transfer *t, const double *u, int64_t width) {
  for (int64_t i = 0; i < t->sites; i++, u += width)
    for (int64_t j = t->starts[i]; j < t->starts[i + 1]; j++)
      for (int a = 0; a < 3; a++) t->source[t->points[j] + a * t->plane] += t->weights[j] * u[a];
}

void gather(const Transfer *t, const double *u, int64_t width, double *restrict load) {
  for (int64_t i = 0; i < t->sites; i++, u += width, load += 3) {
    const double *C = t->local[i];
    double sum[3] = {C[0] * u[0] + C[3] * u[1] + C[4] * u[2], C[3] * u[0] + C[1] * u[1] + C[5] * u[2],
                     C[4] * u[0] + C[5] * u[1] + C[2] * u[2]};
    for (int64_t j = t->starts[i]; j < t->starts[i + 1]; j++)
      for (int a = 0; a < 3; a++) sum[a] += t->weights[j] * t->result[t->points[j] + a * t->plane];
    for (int a = 0; a < 3; a++) load[a] = sum[a];
  }
}

/* Multiplies complex vectors [3][n] by real tensors [6][n]. */
void multiply(int64_t n, const double *restrict N, double *v) {
  double *restrict X = v, *restrict Y = v + 2 * n, *restrict Z = v + 4 * n;
  _Pragma("omp simd") for (int64_t i = 0; i < n; i++) {
    const double xx = N[i], yy = N[n + i], zz = N[2 * n + i], xy = N[3 * n + i], xz = N[4 * n + i], yz = N[5 * n + i];
    _Pragma("GCC unroll 2") for (int part = 0; part < 2; part++) {
      const int64_t j = 2 * i + part;
      const double x = X[j], y = Y[j], z = Z[j];
      X[j] = xx * x + xy * y + xz * z, Y[j] = xy * x + yy * y + yz * z, Z[j] = xz * x + yz * y + zz * z;
    }
  }
}
