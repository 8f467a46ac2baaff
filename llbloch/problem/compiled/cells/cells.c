// Integrates over the cells, LANES of them at a time, so that each statement works on a vector of cells.
#include <math.h>
#include <stdint.h>

#define LANES 8
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define EACH _Pragma("omp simd") for (int l = 0; l < LANES; l++)

enum { DIM = $dim, SLOTS = $slots, ROWS = $rows };
$tables

// K is the inverse of the Jacobian of the map from the reference cell, and x are the cell's vertices.
static inline void geometry(const double x[][LANES], double K[DIM][DIM][LANES], double volume[LANES]) {
    EACH {
#define J(i, k) (x[((k) % DIM + 1) * DIM + (i) % DIM][l] - x[(i) % DIM][l])
#define COFACTOR(i, k) (DIM == 1 ? 1 : DIM == 2 ? ((i) == (k) ? 1 : -1) * J(i + 1, k + 1) \
                        : J(i + 1, k + 1) * J(i + 2, k + 2) - J(i + 1, k + 2) * J(i + 2, k + 1))
        double determinant = 0;
#pragma GCC unroll 3
        for (int i = 0; i < DIM; i++) determinant += J(i, 0) * COFACTOR(i, 0);
        const double inverse = 1 / determinant;
#pragma GCC unroll 9
        for (int n = 0; n < DIM * DIM; n++) K[n / DIM][n % DIM][l] = COFACTOR(n % DIM, n / DIM) * inverse;
        volume[l] = fabs(determinant);
    }
}

static inline void gather(double to[][LANES], int l, const double *from, const int32_t *nodes, int count, int width) {
#pragma GCC unroll 4
    for (int n = 0; n < count; n++)
        for (int c = 0; c < width; c++) to[n * width + c][l] = from[(int64_t)nodes[n] * width + c];
}

static inline void scatter(double from[][LANES], int l, double *to, const int32_t *nodes, int count, int width) {
#pragma GCC unroll 4
    for (int n = 0; n < count; n++)
        for (int c = 0; c < width; c++) to[(int64_t)nodes[n] * width + c] += from[n * width + c][l];
}

// The arrays are those of the inputs and then of the outputs, and `maps` has each one's nodes by cell.
void integrate(int64_t cells, double *const *arrays, const int32_t *const *maps, const double *restrict numbers) {
    for (int64_t first = 0; first < cells; first += LANES) {
        double in[SLOTS][LANES], out[ROWS][LANES] = {{0}}, K[DIM][DIM][LANES], volume[LANES];
        for (int l = 0; l < LANES; l++) {
            const int64_t cell = MIN(first + l, cells - 1);
            $gather
        }
        geometry(in, K, volume);
        $points
        for (int l = 0; l < MIN(LANES, cells - first); l++) {
            const int64_t cell = first + l;
            $scatter
        }
    }
}
