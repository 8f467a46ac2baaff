/* The topological charge of u/|u| on triangles that turn anticlockwise: the solid angles that they span, over 4 pi.
   NumPy would take longer over this than the explicit path takes over a step. */
#include <math.h>
#include <stdint.h>

#define DOT(a, b) (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])

double charge(int64_t nodes, const double (*u)[3], double (*restrict unit)[3], int64_t count, const int32_t (*triangles)[3]) {
  double sum = 0;
  for (int64_t i = 0; i < nodes; i++) {
    const double scale = 1 / sqrt(DOT(u[i], u[i]) + 1e-300);
    for (int a = 0; a < 3; a++) unit[i][a] = scale * u[i][a];
  }
  for (int64_t i = 0; i < count; i++) {
    const double *a = unit[triangles[i][0]], *b = unit[triangles[i][1]], *c = unit[triangles[i][2]];
    const double cross[3] = {b[1] * c[2] - b[2] * c[1], b[2] * c[0] - b[0] * c[2], b[0] * c[1] - b[1] * c[0]};
    const double y = DOT(a, cross), x = 1 + DOT(a, b) + DOT(b, c) + DOT(c, a), t = y / x, s = t * t;
    if (fabs(y) < 0.03 * x) sum += t * (1 - s * (1. / 3 - s * (1. / 5 - s * (1. / 7))));
    else if (y != 0) sum += atan2(y, x);
  }
  return sum / (2 * 3.14159265358979323846);
}
