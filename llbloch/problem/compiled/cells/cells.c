// Integrates over the cells, LANES of them at a time, so that each statement works on a vector of cells.
// source.py fills in each dollar name.
#include <math.h>
#include <stdint.h>

enum {
    LANES = 8,
    DIM = $dim,
    SLOTS = $slots,  // The values of all inputs at a cell's nodes. The first are its vertices' coordinates.
    ROWS = $rows,    // The entries of a cell's vector, or the number of functionals.
};

typedef double Lanes[LANES];

// An array with a row for each node, and the nodes of each cell in it. kernel.py has the same struct.
typedef struct {
    double *values;
    const int32_t *nodes;
} Field;

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define FOR_LANES _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define INLINE static inline __attribute__((always_inline))

// The weights and the shape functions at the quadrature points.
$tables

// The entry (i, k) of the Jacobian of the map from the reference cell, with both indices taken modulo DIM.
INLINE double jacobian(const Lanes x[], int i, int k, int l) {
    return x[(k % DIM + 1) * DIM + i % DIM][l] - x[i % DIM][l];
}

INLINE double cofactor(const Lanes x[], int i, int k, int l) {
    if (DIM == 1) return 1;
    if (DIM == 2) return (i == k ? 1 : -1) * jacobian(x, i + 1, k + 1, l);
    return jacobian(x, i + 1, k + 1, l) * jacobian(x, i + 2, k + 2, l)
           - jacobian(x, i + 1, k + 2, l) * jacobian(x, i + 2, k + 1, l);
}

// Gives K, the inverse of that Jacobian, and the size of its determinant, from the cell's vertices x.
INLINE void geometry(const Lanes x[], Lanes K[DIM][DIM], Lanes volume) {
    FOR_LANES {
        double determinant = 0;
#pragma GCC unroll 3
        for (int i = 0; i < DIM; i++) determinant += jacobian(x, i, 0, l) * cofactor(x, i, 0, l);
        const double inverse = 1 / determinant;
#pragma GCC unroll 9
        for (int n = 0; n < DIM * DIM; n++) K[n / DIM][n % DIM][l] = cofactor(x, n % DIM, n / DIM, l) * inverse;
        volume[l] = fabs(determinant);
    }
}

// Copies a field at the `count` nodes of a cell, with `width` components at each, into lane l.
static inline void gather(const Field *field, int64_t cell, int count, int width, Lanes to[], int l) {
    const int32_t *nodes = field->nodes + cell * count;
    const double *values = field->values;
#pragma GCC unroll 4
    for (int n = 0; n < count; n++)
        for (int c = 0; c < width; c++) to[n * width + c][l] = values[(int64_t)nodes[n] * width + c];
}

// Adds lane l to a field at the nodes of a cell.
static inline void scatter(const Field *field, int64_t cell, int count, int width, Lanes from[], int l) {
    const int32_t *nodes = field->nodes + cell * count;
    double *values = field->values;
#pragma GCC unroll 4
    for (int n = 0; n < count; n++)
        for (int c = 0; c < width; c++) values[(int64_t)nodes[n] * width + c] += from[n * width + c][l];
}

// Adds the integrals over the cells to the outputs. `numbers` are the coefficients that are the same in all cells.
void integrate(int64_t cells, const Field *inputs, const Field *outputs, const double *restrict numbers) {
    for (int64_t first = 0; first < cells; first += LANES) {
        Lanes in[SLOTS], out[ROWS] = {{0}}, K[DIM][DIM], volume;
        // Left to itself GCC vectorises this loop, which makes the whole kernel a third slower.
#pragma omp simd simdlen(1)
        for (int l = 0; l < LANES; l++) {
            const int64_t cell = MIN(first + l, cells - 1);  // Spare lanes repeat the last cell.
            $gather
        }
        geometry(in, K, volume);
        $points
        for (int l = 0; l < MIN(LANES, cells - first); l++) {
            __attribute__((unused)) const int64_t cell = first + l;
            $scatter
        }
    }
}
