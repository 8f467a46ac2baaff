/* One stage of an additive Runge-Kutta step, over blocks of nodes. source.py fills in the physics.

   The rate is split into the stiff pull on the length of u, G = along (P - Q|u|^2) u, which is implicit and needs only
   a cubic's root at each node, and the rest, F. In Cartesian components the stiff direction turns within a step, which
   costs order. So a node that is well away from u = 0 is "polar" for that step: it steps a direction and a length. */
#include <float.h>
#include <math.h>
#include <stdint.h>

enum { B = $block, ON_U = $on_u, ON_H = $on_H, DIRECTIONS = $directions, INTEGRALS = $integrals };
enum { OPERATORS = $operators, STAGES = 6 };
#define LANES _Pragma("omp simd") for (int l = 0; l < B; l++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define DOT(a, b) (a[0][l] * b[0][l] + a[1][l] * b[1][l] + a[2][l] * b[2][l])
#define LARGEST(x, y, z) MAX(fabs(x), MAX(fabs(y), fabs(z)))
#define EACH(statement) { { enum { a = 0 }; statement; } { enum { a = 1 }; statement; } { enum { a = 2 }; statement; } }

typedef double Value __attribute__((vector_size(32), aligned(8)));
typedef double Lanes[B];
typedef struct { const int32_t *starts, *columns; const double *values, *sums; } Matrix;

/* What a block keeps during a step. Each kind lies in an array of its own, which the processor can read ahead in. */
typedef struct { Lanes u[3], length, polar; } Start;
typedef struct { Lanes length, size; } Stage;    /* of u, and of the stepped direction */
typedef struct { Lanes F[4], G; } Rates;         /* F of the vector; F and G of a polar length */
typedef struct { Lanes G[3]; } Pull;             /* G of a vector that is not polar */

typedef struct {
  int64_t nodes, blocks;
  const int32_t *layers;
  const double *numbers, *const *fields, *mass, *share, *volume;
  const Matrix *matrices;    /* those on u, those on H, and the derivatives */
  Value *u, *H;
  const double *tableau;     /* [explicit or implicit][the stages, the step and its error][stage] */
  double *results;
  const double (*loads)[3];  /* those of the operators */
  int64_t *all_polar;
  Start *start;
  Stage *stage;
  Rates *rates;              /* [stage][block] */
  Pull *pulls;
} Problem;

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

/* P, Q and along. */
static inline void stiff_part(const Problem *p, int64_t block, Lanes *restrict stiff) {
  INPUTS;
  LANES EACH(stiff[a][l] = 0)
  LAYERS SITES
        $stiff
  }
}

/* Adds k times a row of the tableau's combination of the first `count` stages to y: a vector, and a polar length. */
static inline void combine(const Problem *p, int64_t block, int row, int count, double k, Lanes *restrict y) {
  for (int j = 0; j < count; j++) {
    const double f = k * p->tableau[row * STAGES + j], g = k * p->tableau[(STAGES + 2 + row) * STAGES + j];
    const Rates *restrict rates = p->rates + j * p->blocks + block;
    const Pull *restrict pull = p->pulls + j * p->blocks + block;
    LANES { EACH(y[a][l] += f * rates->F[a][l]) y[3][l] += f * rates->F[3][l] + g * rates->G[l]; }
    if (!p->all_polar[block]) LANES EACH(y[a][l] += g * pull->G[a][l])
  }
}

/* Starts a step from u, given as [node][component]. */
void begin(const Problem *p, const double *given) {
  for (int64_t block = 0; block < p->blocks; block++) {
    Start *restrict start = p->start + block;
    Lanes stiff[3], pull;
    int64_t all_polar = 1;
    for (int l = 0; l < B; l++) EACH(start->u[a][l] = given[3 * MIN(block * B + l, p->nodes - 1) + a])
    stiff_part(p, block, stiff);
    for (int l = 0; l < B; l++) {
      const double P = stiff[0][l], Q = stiff[1][l], along = stiff[2][l], square = DOT(start->u, start->u);
      /* With no damping the length is kept exactly, whatever it is. */
      const int64_t polar = ((P > 0.01 * Q) & (4 * Q * square > P)) | ((along == 0) & (square > 1e-12));
      start->polar[l] = polar ? 1.0 : 0.0, start->length[l] = sqrt(square), all_polar &= polar;
      pull[l] = along * (P - Q * square);
    }
    LANES {
      p->stage[block].length[l] = p->stage[block].size[l] = start->length[l];
      p->rates[block].G[l] = start->polar[l] * pull[l] * start->length[l];
    }
    if (!(p->all_polar[block] = all_polar))
      LANES EACH(p->pulls[block].G[a][l] = (1 - start->polar[l]) * pull[l] * start->u[a][l])
    store(start->u, p->u + block * B);
  }
}

/* Newton's method for r = z + (linear - cubic r^2) r. That is convex, so it converges from beyond its minimum. */
static inline void root(const Lanes z, const Lanes linear, const Lanes cubic, double *restrict r) {
  int64_t any = 0;
  for (int l = 0; l < B; l++) any |= linear[l] - 2 * cubic[l] * r[l] * r[l] > 0.5;
  if (any) LANES {
    const int64_t before_minimum = (linear[l] - 2 * cubic[l] * r[l] * r[l] > 0.5) & (r[l] != 0);
    r[l] = before_minimum ? sqrt(linear[l] / cubic[l]) : r[l];
  }
  for (int i = 0; i < 50; i++) {
    any = 0;
    for (int l = 0; l < B; l++) {
      const double square = cubic[l] * r[l] * r[l];
      const double change = (r[l] - z[l] - (linear[l] - square) * r[l]) / (1 - linear[l] + 3 * square);
      r[l] -= change;
      any |= fabs(change) > 1e-8 * fabs(r[l]);
    }
    if (!any) return;
  }
  r[0] = NAN; /* The step is then rejected. */
}

/* Finds u at a later stage, and its G. */
void solve(const Problem *p, int stage, double k) {
  const double h = k * p->tableau[(STAGES + 2 + stage) * STAGES + stage], rate = 1 / h;
  for (int64_t block = 0; block < p->blocks; block++) {
    const double *restrict polar = p->start[block].polar;
    Stage *restrict now = p->stage + block;
    Rates *restrict rates = p->rates + stage * p->blocks + block;
    Pull *restrict pulls = p->pulls + stage * p->blocks + block;
    Lanes y[4], stiff[3], linear, cubic, r, pull;
    stiff_part(p, block, stiff);
    LANES { EACH(y[a][l] = p->start[block].u[a][l]) y[3][l] = p->start[block].length[l]; }
    combine(p, block, stage, stage, k, y);
    LANES {
      const double size = sqrt(DOT(y, y)), z = y[3][l], last = now->length[l];
      now->size[l] = size, y[3][l] = polar[l] ? z : size, r[l] = polar[l] ? last : size;
      linear[l] = h * stiff[2][l] * stiff[0][l], cubic[l] = h * stiff[2][l] * stiff[1][l];
    }
    root(y[3], linear, cubic, r);
    LANES pull[l] = (r[l] - y[3][l]) * rate, rates->G[l] = polar[l] * pull[l], now->length[l] = r[l];
    if (!p->all_polar[block]) LANES {
      const double scale = (1 - polar[l]) * pull[l] / MAX(now->size[l], 1e-300);
      EACH(pulls->G[a][l] = scale * y[a][l])
    }
    LANES {
      const double scale = r[l] / MAX(now->size[l], 1e-300);
      EACH(y[a][l] *= scale)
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
    Lanes u[3], Ku[ON_U + 1][4], KH[ON_H + 1][4], slopes[DIRECTIONS + 1][4], stiff[3], H[3], F[4], pull;
    load(p->u + block * B, u);
    stiff_part(p, block, stiff);
    for (int m = 0; m < ON_U; m++) multiply(p->matrices + m, block * B, p->u, block * B, Ku[m]);
    NODES
        pull[l] = stiff[0][l] - stiff[1][l] * DOT(u, u);
        EACH(H[a][l] = pull[l] * u[a][l])
        if (OPERATORS) EACH(H[a][l] -= 1 / MAX(mass[node], 1e-300) * p->loads[node][a])
        $linear_field
    }
    LAYERS SITES
        $local_field
    }
    if (ON_H && stage == FIELD_ONLY) {
      store(H, p->H + block * B);
      continue;
    }
    for (int m = 0; m < ON_H; m++) multiply(p->matrices + ON_U + m, block * B, p->H, block * B, KH[m]);
    NODES
        EACH(F[a][l] = -(stiff[2][l] * pull[l]) * u[a][l])
        F[3][l] = 0;
        $linear_rate
    }
    LAYERS {
      for (int m = 0; m < DIRECTIONS; m++)
        multiply(p->matrices + ON_U + ON_H + m, layer * B, p->u, block * B, slopes[m]);
      SITES
        $local_rate
      }
    }
    Rates *restrict rates = p->rates + stage * p->blocks + block;
    NODES
      const double polar = p->start[block].polar[l], length = p->stage[block].length[l], size = p->stage[block].size[l];
      const double inverse = polar / (polar ? length : 1), radial = inverse * DOT(u, F);
      const double stretch = polar ? size * inverse : 1;
      EACH(rates->F[a][l] = stretch * (F[a][l] - radial * inverse * u[a][l]))
      rates->F[3][l] = radial;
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

/* Gives F + stiff G of stage 0, as [node][component]. */
void first_rate(const Problem *p, double stiff, double *rate) {
  for (int64_t node = 0; node < p->nodes; node++) {
    const int64_t block = node / B, l = node % B;
    const Start *start = p->start + block;
    const Rates *rates = p->rates + block;
    const double radial = (rates->F[3][l] + stiff * rates->G[l]) / start->length[l];
    EACH(rate[3 * node + a] = rates->F[a][l] + (start->polar[l] ? radial * start->u[a][l] : stiff * p->pulls[block].G[a][l]))
  }
}

/* Gives the new u, and each node's error and that of its direction. The results are those of control.Sizes, the largest
   of both errors, the largest error relative to its node's length, and a sum that is finite if all of u is. */
#define RAISE(i, value) sizes[i][l] = MAX(sizes[i][l], value)
void finish(const Problem *p, double k, double slack, double *result, double (*restrict errors)[2]) {
  const double h = k * p->tableau[(2 * STAGES + 1) * STAGES + STAGES - 1];
  Lanes sizes[7] = {{0}}, sum = {0};
  LANES sizes[1][l] = -INFINITY;
  for (int64_t block = 0; block < p->blocks; block++) {
    const Start *restrict start = p->start + block;
    const Rates *restrict last = p->rates + (STAGES - 1) * p->blocks + block;
    Lanes y[4] = {{0}}, e[4] = {{0}}, u[3], change[3], stiff[3];
    combine(p, block, STAGES, STAGES, k, y);
    combine(p, block, STAGES + 1, STAGES, k, e);
    stiff_part(p, block, stiff);
    load(p->u + block * B, u);
    LANES {
      /* The step is the last stage and a remainder y, which would throw a stiff length off its slow path. */
      const double polar = start->polar[l], r = p->stage[block].length[l], stepped = p->stage[block].size[l];
      const double decay = MIN(h * stiff[2][l] * (stiff[0][l] - (polar ? 3 : 1) * stiff[1][l] * r * r), 0);
      const double filter = 1 / (1 + decay * decay), back = polar ? stepped / r : 1;
      EACH(y[a][l] = back * u[a][l] + (polar ? 1 : filter) * y[a][l])
      const double size = sqrt(DOT(y, y)), scale = polar ? (r + filter * y[3][l]) / size : 1;
      EACH(y[a][l] *= scale)
      /* A stiff length forgets its error as 9/(k rate), which the embedded method does not know. If it only follows a
         field, as a paramagnet's u does too, its error stays a few percent of its motion at any step, and never adds up. */
      const double pull = -stiff[2][l] * stiff[0][l] * r * r, follows = (pull > 0) & (DOT(last->F, u) > pull / 2);
      const double vector = LARGEST(e[0][l], e[1][l], e[2][l]) - follows * MIN(slack, 0.01 * r);
      const double error = MAX(MAX(vector, 0), fabs(e[3][l]) / (1 - decay / 16) - (slack + 4 * DBL_EPSILON) * r);
      const double before = LARGEST(start->u[0][l], start->u[1][l], start->u[2][l]);
      const double length = MAX(LARGEST(y[0][l], y[1][l], y[2][l]), before);
      EACH(change[a][l] = y[a][l] - start->u[a][l])
      const double motion = LARGEST(change[0][l], change[1][l], change[2][l]);
      const double outward = DOT(change, y) / MAX(DOT(y, y), 1e-300);
      EACH(change[a][l] -= outward * y[a][l])
      const double turn = LARGEST(change[0][l], change[1][l], change[2][l]), relative = error / MAX(length, 1e-300);
      RAISE(0, length), RAISE(1, -length), RAISE(2, motion), RAISE(3, turn);
      RAISE(4, error), RAISE(5, polar * vector), RAISE(6, relative);
      sum[l] += size * scale + motion + fabs(vector) + fabs(e[3][l]);
      errors[block * B + l][0] = error, errors[block * B + l][1] = polar * vector;
    }
    for (int l = 0; l < MIN(B, p->nodes - block * B); l++) EACH(result[3 * (block * B + l) + a] = y[a][l])
  }
  for (int i = 0; i < 7; i++) {
    p->results[i] = -INFINITY;
    for (int l = 0; l < B; l++) p->results[i] = MAX(p->results[i], sizes[i][l]);
  }
  p->results[7] = total(sum);
}
