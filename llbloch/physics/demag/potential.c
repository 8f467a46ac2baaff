/* 4 pi times the potential of charged triangles, or of the side walls of a film, averaged over its thickness t.
   Each charge has three components, one for each direction of a uniform magnetisation. Points are stored [3][n]. */
#include <math.h>
#include <stdint.h>

#define DOT(a, b) (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])

static inline double wall(double square, double t) {
  const double r = sqrt(square), R = sqrt(square + t * t);
  return 2 * (log1p((t + t * t / (R + r)) / r) - t / (R + r));
}

/* Adds the potential of m point charges [m][3] at `at` [m][3]. */
void points(int64_t n, const double *restrict x, double *restrict psi, int64_t m, const double (*at)[3],
            const double (*charges)[3], double t) {
  for (int64_t j = 0; j < m; j++) {
    const double a = at[j][0], b = at[j][1], c = at[j][2], p = charges[j][0], q = charges[j][1], s = charges[j][2];
#define EACH(kernel) for (int64_t i = 0; i < n; i++) { \
      const double d[3] = {x[i] - a, x[n + i] - b, x[2 * n + i] - c}, square = DOT(d, d), value = kernel; \
      psi[i] += p * value, psi[n + i] += q * value, psi[2 * n + i] += s * value; }
    if (t > 0) EACH(wall(square, t))
    else _Pragma("omp simd") EACH(1 / sqrt(square))
  }
}

/* The integral of 1/r over a triangle, as a sum over its edges (Wilton et al., 1984). */
static double triangle(const double x[3], const double corners[3][3], const double normal[3]) {
  double d[3][3], r[3], sum = 0;
  for (int v = 0; v < 3; v++) {
    for (int a = 0; a < 3; a++) d[v][a] = corners[v][a] - x[a];
    r[v] = sqrt(DOT(d[v], d[v]));
  }
  double area = 0;
  for (int v = 0; v < 3; v++) {
    const double *p = d[v], *q = d[(v + 1) % 3], edge[3] = {q[0] - p[0], q[1] - p[1], q[2] - p[2]};
    const double cross[3] = {p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]};
    const double length = sqrt(DOT(edge, edge)), both = r[v] + r[(v + 1) % 3], part = DOT(cross, normal);
    if (both - length > 1e-14 * length) sum += part / length * log((both + length) / (both - length));
    area += part;
  }
  const double height = fabs(DOT(d[0], normal));
  const double rest = r[0] * r[1] * r[2] + DOT(d[0], d[1]) * r[2] + DOT(d[1], d[2]) * r[0] + DOT(d[2], d[0]) * r[1];
  return sum - 2 * height * atan2(height * area, rest);
}

/* The integral of `wall` up to s, along a line at the distance p. */
static double along_wall(double s, double p, double t) {
  const double r = hypot(s, p) + 1e-150, R = hypot(r, t), far = asinh(s / hypot(p, t)), near = asinh(s / (p + 1e-150));
  return 2 * (s * asinh(t / r) - p * atan2(s * t, p * R)) + t * far - s * t / (R + r) - p * p / t * (far - near);
}

static double segment(const double x[3], const double ends[3][3], double length, double t) {
  const double e[2] = {(ends[1][0] - ends[0][0]) / length, (ends[1][1] - ends[0][1]) / length};
  const double d[2] = {ends[0][0] - x[0], ends[0][1] - x[1]}, s = d[0] * e[0] + d[1] * e[1], p = fabs(d[0] * e[1] - d[1] * e[0]);
  return along_wall(s + length, p, t) - along_wall(s, p, t);
}

typedef struct { double corners[3][3], normal[3], charge[3], size, centre[3], reach, at[3][3], weights[3]; } Facet;

/* Adds the potential of m facets: exactly within their reach, and beyond it by three points each. */
void facets(int64_t n, const double *restrict x, double *restrict psi, double *restrict values, int64_t m,
            const Facet *all, double t) {
  for (int64_t j = 0; j < m; j++) {
    const Facet facet = all[j], *const f = &facet;
#define SQUARE(p) ((x[i] - p[0]) * (x[i] - p[0]) + (x[n + i] - p[1]) * (x[n + i] - p[1]) + (x[2 * n + i] - p[2]) * (x[2 * n + i] - p[2]))
#define RULE(kernel) for (int64_t i = 0; i < n; i++) values[i] = \
      (SQUARE(f->centre) < f->reach * f->reach ? -INFINITY : 0) + f->weights[0] * kernel(SQUARE(f->at[0])) + f->weights[1] * kernel(SQUARE(f->at[1])) + f->weights[2] * kernel(SQUARE(f->at[2]));
#define WALL(square) wall(square, t)
#define COULOMB(square) (1 / sqrt(square))
    if (t > 0) { RULE(WALL) }
    else { _Pragma("omp simd") RULE(COULOMB) }
    for (int64_t i = 0; i < n; i++) {
      if (values[i] >= 0) continue;
      const double point[3] = {x[i], x[n + i], x[2 * n + i]};
      values[i] = t > 0 ? segment(point, f->corners, f->size, t) : triangle(point, f->corners, f->normal);
    }
    for (int a = 0; a < 3; a++) {
      const double charge = f->charge[a];
      if (charge != 0) _Pragma("omp simd") for (int64_t i = 0; i < n; i++) psi[a * n + i] += charge * values[i];
    }
  }
}
