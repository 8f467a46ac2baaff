/* One stage of an additive Runge-Kutta step, over blocks of nodes. source.py fills in the physics.

   The rate is split into the stiff pull on the length of u, G = along (P - Q|u|^2) u, which is implicit and needs only
   a cubic's root at each node, and the rest, F. In Cartesian components the stiff direction turns within a step, which
   costs order. So a node that is well away from u = 0 is "polar" for that step: it steps a direction and a length. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { B = $block, ON_U = $on_u, ON_H = $on_H, DIRECTIONS = $directions, INTEGRALS = $integrals, STAGES = 6 };
#define LANES _Pragma("omp simd") for (int l = 0; l < B; l++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define DOT(a, b) (a[0][l] * b[0][l] + a[1][l] * b[1][l] + a[2][l] * b[2][l])
#define LARGEST(x, y, z) MAX(fabs(x), MAX(fabs(y), fabs(z)))
#define EACH(statement) { { enum { a = 0 }; statement; } { enum { a = 1 }; statement; } { enum { a = 2 }; statement; } }

typedef double Value __attribute__((vector_size(32), aligned(8)));
typedef double Lanes[B];
typedef struct { const int32_t *starts, *columns; const double *values, *sums; } Matrix;

typedef struct {
  Lanes start[4], polar;     /* u and its length when the step began */
  Lanes stiff[3];            /* P, Q and along */
  Lanes length, stretch;     /* of this stage's u; and the length of the stepped direction over that */
  /* F, then G. For a polar node: F of the direction, then G and F of the length. */
  Lanes rates[STAGES][6];
} Work;

typedef struct {
  int64_t nodes, blocks;
  const int32_t *layers;
  const double *numbers, *const *fields, *mass, *share, *volume;
  const Matrix *matrices;    /* those on u, those on H, and the derivatives */
  Value *u, *H;
  Work *work;
  const double *tableau;     /* [explicit or implicit][the stages, the step and its error][stage] */
  double *results;
} Problem;

const int64_t work_size = sizeof(Work) / sizeof(double);

#define INPUTS \
  const double *restrict numbers = p->numbers, *restrict mass = p->mass, *restrict share = p->share; \
  const double *restrict volume = p->volume, *const *restrict fields = p->fields; \
  (void)numbers, (void)mass, (void)share, (void)volume, (void)fields
#define LAYERS for (int64_t layer = p->layers[block]; layer < p->layers[block + 1]; layer++)
#define NODES LANES { const int64_t node = block * B + l; (void)node;
#define SITES NODES const int64_t site = layer * B + l;

static inline void multiply(const Matrix *A, int64_t row, const Value *x, int64_t node, Lanes y[4]) {
  const int32_t *restrict starts = A->starts + row, *restrict columns = A->columns;
  const double *restrict values = A->values, *restrict sums = A->sums + row;
  Value rows[B];
  for (int l = 0; l < B; l++) {
    const Value own = x[node + l];
    Value sum = sums[l] * own;
    for (int32_t i = starts[l]; i < starts[l + 1]; i++) sum += values[i] * (x[columns[i]] - own);
    rows[l] = sum;
  }
  const double *flat = (const double *)rows;
  LANES { EACH(y[a][l] = flat[4 * l + a]) y[3][l] = flat[4 * l + 3]; }
}

static inline void load(const Value *from, Lanes to[3]) {
  const double *flat = (const double *)from;
  LANES EACH(to[a][l] = flat[4 * l + a])
}

static inline void store(Lanes from[3], Value *to) {
  double *flat = (double *)to;
  LANES { EACH(flat[4 * l + a] = from[a][l]) flat[4 * l + 3] = 1; }
}

static inline double total(const Lanes values) {
  double sum = 0;
  for (int l = 0; l < B; l++) sum += values[l];
  return sum;
}

static void stiff_part(const Problem *p, int64_t block, Work *restrict w) {
  INPUTS;
  memset(w->stiff, 0, sizeof w->stiff);
  LAYERS SITES
        $stiff
  }
}

/* Adds k times a row of the tableau's combination of the first `count` stages to y: a vector, and a polar length. */
static void combine(const Problem *p, const Work *restrict w, int row, int count, double k, Lanes *restrict y) {
  for (int j = 0; j < count; j++) {
    const double f = k * p->tableau[row * STAGES + j], g = k * p->tableau[(STAGES + 2 + row) * STAGES + j];
    const Lanes *restrict rates = w->rates[j];
    if (f == 0 && g == 0) continue;
    LANES {
      const double cartesian = g * (1 - w->polar[l]);
      EACH(y[a][l] += f * rates[a][l] + cartesian * rates[3 + a][l])
      y[3][l] += g * rates[3][l] + f * rates[4][l];
    }
  }
}

/* Starts a step from u, given as [node][component]. */
void begin(const Problem *p, const double *given) {
  for (int64_t block = 0; block < p->blocks; block++) {
    Work *restrict w = p->work + block;
    for (int l = 0; l < B; l++) EACH(w->start[a][l] = given[3 * MIN(block * B + l, p->nodes - 1) + a])
    stiff_part(p, block, w);
    LANES {
      const double P = w->stiff[0][l], Q = w->stiff[1][l], along = w->stiff[2][l], square = DOT(w->start, w->start);
      const double r = sqrt(square), pull = along * (P - Q * square);
      /* With no damping the length is kept exactly, whatever it is. */
      const int polar = ((P > 0.01 * Q) & (4 * Q * square > P)) | ((along == 0) & (square > 1e-12));
      w->polar[l] = polar, w->start[3][l] = w->length[l] = r, w->stretch[l] = 1;
      EACH(w->rates[0][3 + a][l] = pull * (polar ? r : w->start[a][l]))
    }
    store(w->start, p->u + block * B);
  }
}

/* Finds u at a later stage, and its G. */
void solve(const Problem *p, int stage, double k) {
  const double h = k * p->tableau[(STAGES + 2 + stage) * STAGES + stage];
  for (int64_t block = 0; block < p->blocks; block++) {
    Work *restrict w = p->work + block;
    Lanes y[4], size, linear, cubic, r;
    stiff_part(p, block, w);
    memcpy(y, w->start, sizeof y);
    combine(p, w, stage, stage, k, y);
    /* Newton's method for r = y + h along (P - Q r^2) r. It is convex, so it converges from beyond its minimum. */
    double growth = 0;
    _Pragma("omp simd reduction(max: growth)") for (int l = 0; l < B; l++) {
      size[l] = sqrt(DOT(y, y));
      y[3][l] = w->polar[l] ? y[3][l] : size[l];
      linear[l] = h * w->stiff[2][l] * w->stiff[0][l], cubic[l] = h * w->stiff[2][l] * w->stiff[1][l];
      r[l] = w->polar[l] ? w->length[l] : size[l];
      growth = MAX(growth, linear[l] - 2 * cubic[l] * r[l] * r[l]);
    }
    if (growth > 0.5) LANES {
      const int unsafe = (linear[l] - 2 * cubic[l] * r[l] * r[l] > 0.5) & (r[l] != 0);
      r[l] = unsafe ? sqrt(linear[l] / cubic[l]) : r[l];
    }
    double excess = 1;
    for (int i = 0; i < 50 && excess > 0; i++) {
      excess = 0;
      _Pragma("omp simd reduction(max: excess)") for (int l = 0; l < B; l++) {
        const double square = cubic[l] * r[l] * r[l];
        const double change = (r[l] - y[3][l] - (linear[l] - square) * r[l]) / (1 - linear[l] + 3 * square);
        r[l] -= change;
        excess = MAX(excess, fabs(change) - 1e-8 * fabs(r[l]));
      }
    }
    if (excess > 0) r[0] = NAN; /* The step is then rejected. */
    const double rate = 1 / h;
    LANES {
      const double inverse = 1 / MAX(size[l], 1e-300), pull = (r[l] - y[3][l]) * rate;
      const double scale = r[l] == size[l] ? 1 : r[l] * inverse;
      EACH(w->rates[stage][3 + a][l] = pull * (w->polar[l] ? 1 : y[a][l] * inverse))
      EACH(y[a][l] *= scale)
      w->length[l] = r[l], w->stretch[l] = size[l];
    }
    store(y, p->u + block * B);
  }
}

enum { FIELD_ONLY = -1 };

/* Finds a stage's F, and returns its dissipation. Stage 0 also gives the integrals, and H as [node][component]. */
double evaluate(const Problem *p, int stage, double *field) {
  INPUTS;
  Lanes sums[INTEGRALS] = {{0}}, dissipation = {0};
  for (int64_t block = 0; block < p->blocks; block++) {
    Work *restrict w = p->work + block;
    Lanes u[3], Ku[ON_U + 1][4], KH[ON_H + 1][4], slopes[DIRECTIONS + 1][4], H[3], F[4], pull;
    load(p->u + block * B, u);
    for (int m = 0; m < ON_U; m++) multiply(p->matrices + m, block * B, p->u, block * B, Ku[m]);
    NODES
        pull[l] = w->stiff[0][l] - w->stiff[1][l] * DOT(u, u);
        EACH(H[a][l] = pull[l] * u[a][l])
        $linear_field
    }
    LAYERS SITES
        $local_field
    }
    if (stage == FIELD_ONLY) {
      store(H, p->H + block * B);
      continue;
    }
    for (int m = 0; m < ON_H; m++) multiply(p->matrices + ON_U + m, block * B, p->H, block * B, KH[m]);
    NODES
        EACH(F[a][l] = -(w->stiff[2][l] * pull[l]) * u[a][l])
        F[3][l] = 0;
        $linear_rate
    }
    LAYERS {
      for (int m = 0; m < DIRECTIONS; m++) multiply(p->matrices + ON_U + ON_H + m, layer * B, p->u, block * B, slopes[m]);
      SITES
        $local_rate
      }
    }
    Lanes *restrict rates = w->rates[stage];
    NODES
      const double polar = w->polar[l], inverse = 1 / (polar ? w->length[l] : 1);
      const double radial = polar * inverse * DOT(u, F), stretch = polar && stage ? w->stretch[l] * inverse : 1;
      EACH(rates[a][l] = stretch * (F[a][l] - radial * inverse * u[a][l]))
      rates[4][l] = polar ? radial : rates[4][l];
      dissipation[l] += mass[node] * F[3][l];
    }
    if (stage > 0) continue;
    NODES
        $linear_integrals
    }
    LAYERS SITES
        $local_integrals
    }
    for (int l = 0; l < MIN(B, p->nodes - block * B); l++) EACH(field[3 * (block * B + l) + a] = H[a][l])
  }
  for (int i = 0; i < INTEGRALS && stage == 0; i++) p->results[i] = total(sums[i]);
  return total(dissipation);
}

/* Gives F + G of stage 0, as [node][component]. */
void first_rate(const Problem *p, double *rate) {
  for (int64_t node = 0; node < p->nodes; node++) {
    const Work *w = p->work + node / B;
    const Lanes *rates = w->rates[0];
    const int l = node % B;
    const double radial = w->polar[l] ? (rates[3][l] + rates[4][l]) / w->start[3][l] : 0;
    EACH(rate[3 * node + a] = rates[a][l] + (w->polar[l] ? radial * w->start[a][l] : rates[3 + a][l]))
  }
}

/* Gives the new u and each node's error. The results are the largest error relative to its node's length, the largest
   error, motion and length, minus the shortest length, and a sum that is finite if all of u is. */
void finish(const Problem *p, double k, double *result, double *errors) {
  const double h = k * p->tableau[(2 * STAGES + 1) * STAGES + STAGES - 1];
  double relative = 0, largest = 0, motion = 0, longest = 0, shortest = INFINITY, sum = 0;
  for (int64_t block = 0; block < p->blocks; block++) {
    const Work *restrict w = p->work + block;
    Lanes y[4] = {{0}}, e[4] = {{0}}, u[3];
    combine(p, w, STAGES, STAGES, k, y);
    combine(p, w, STAGES + 1, STAGES, k, e);
    load(p->u + block * B, u);
    _Pragma("omp simd reduction(max: relative, largest, motion, longest) reduction(min: shortest) reduction(+: sum)")
    for (int l = 0; l < B; l++) {
      /* The step is the last stage and a remainder y, which would throw a stiff length off its slow path. */
      const double polar = w->polar[l], r = w->length[l], square = w->stiff[1][l] * r * r;
      const double decay = MIN(h * w->stiff[2][l] * (w->stiff[0][l] - (polar ? 3 : 1) * square), 0);
      const double filter = 1 / (1 + decay * decay), back = polar ? w->stretch[l] / r : 1;
      EACH(y[a][l] = back * u[a][l] + (polar ? 1 : filter) * y[a][l])
      const double size = sqrt(DOT(y, y)), scale = polar ? (r + filter * y[3][l]) / size : 1;
      EACH(y[a][l] *= scale)
      /* A stiff length forgets its error as 9/(k rate), which the embedded method does not know. */
      const double error = MAX(LARGEST(e[0][l], e[1][l], e[2][l]), polar * fabs(e[3][l]) / (1 - decay / 16));
      const double length = MAX(LARGEST(y[0][l], y[1][l], y[2][l]), LARGEST(w->start[0][l], w->start[1][l], w->start[2][l]));
      motion = MAX(motion, LARGEST(y[0][l] - w->start[0][l], y[1][l] - w->start[1][l], y[2][l] - w->start[2][l]));
      relative = MAX(relative, error / MAX(length, 1e-300)), largest = MAX(largest, error);
      longest = MAX(longest, length), shortest = MIN(shortest, length), sum += size * scale + error;
      errors[block * B + l] = error;
    }
    for (int l = 0; l < MIN(B, p->nodes - block * B); l++) EACH(result[3 * (block * B + l) + a] = y[a][l])
  }
  const double results[] = {relative, largest, motion, longest, -shortest, sum};
  memcpy(p->results, results, sizeof results);
}
