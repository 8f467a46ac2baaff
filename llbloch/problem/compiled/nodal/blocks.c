// The layout of the nodal kernel. source.py joins this file, equation.c and stages.c, and fills in each dollar name.
//
// Nodes are taken a BLOCK at a time. Within a block each quantity is an array of Lanes, with one entry for each node,
// so that the compiler turns every loop over them into vector instructions. A *spin* is the vector of one
// sublattice at one node, and the arrays of spins have those of a node side by side.
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { BLOCK = $block, SUBLATTICES = $sublattices, COMPONENTS = $components, WIDTH = $width };

typedef double Lanes[BLOCK];

// A spin's components, and then a 1, in one register. The 1 lets a matrix product yield a constant load too.
typedef double Packed __attribute__((vector_size(8 * WIDTH), aligned(8)));

// A scalar sparse matrix, in compressed rows without its diagonal. matrices.py says what its product is.
typedef struct {
    const int32_t *starts;
    const int32_t *columns;
    const double *values;
    const double *sums;
    int64_t sublattice;  // The one that it acts on.
} Matrix;

#define INLINE static inline __attribute__((always_inline))
#define FOR_LANES _Pragma("omp simd") for (int l = 0; l < BLOCK; l++)
#define UNROLLED _Pragma("GCC unroll 8")
#define FOR_COMPONENTS UNROLLED for (int a = 0; a < COMPONENTS; a++)
#define FOR_SUBLATTICES for (int s = 0; s < SUBLATTICES; s++)
#define MIN(x, y) ((x) < (y) ? (x) : (y))
#define MAX(x, y) ((x) > (y) ? (x) : (y))

// Keeps a quotient finite where its divisor is zero.
#define SMALLEST 1e-300

INLINE double dot(const Lanes x[COMPONENTS], const Lanes y[COMPONENTS], int l) {
    double sum = x[0][l] * y[0][l];
    FOR_COMPONENTS if (a > 0) sum += x[a][l] * y[a][l];
    return sum;
}

INLINE double largest_component(const Lanes x[COMPONENTS], int l) {
    double largest = fabs(x[0][l]);
    FOR_COMPONENTS if (a > 0) largest = MAX(largest, fabs(x[a][l]));
    return largest;
}

INLINE double sum_of(const Lanes x) {
    double sum = 0;
    for (int l = 0; l < BLOCK; l++) sum += x[l];
    return sum;
}

INLINE double maximum_of(const Lanes x) {
    double maximum = -INFINITY;
    for (int l = 0; l < BLOCK; l++) maximum = MAX(maximum, x[l]);
    return maximum;
}

// Reads sublattice s of a block from an array of all spins.
INLINE void unpack(const Packed *spins, int64_t block, int s, Lanes to[COMPONENTS]) {
    const double *flat = (const double *)(spins + SUBLATTICES * BLOCK * block + s);
    FOR_LANES {
        FOR_COMPONENTS to[a][l] = flat[SUBLATTICES * WIDTH * l + a];
    }
}

INLINE void pack(const Lanes from[COMPONENTS], int64_t block, int s, Packed *spins) {
    double *flat = (double *)(spins + SUBLATTICES * BLOCK * block + s);
    FOR_LANES {
        FOR_COMPONENTS flat[SUBLATTICES * WIDTH * l + a] = from[a][l];
        flat[SUBLATTICES * WIDTH * l + COMPONENTS] = 1;
    }
}

// Does the same for an array with a row for each of its `nodes`. Spare lanes repeat the last, to stay finite.
INLINE void read_rows(const double *rows, int64_t nodes, int64_t block, int s, Lanes to[COMPONENTS]) {
    const double *first = rows + COMPONENTS * (SUBLATTICES * BLOCK * block + s);
    const int count = MIN(BLOCK, nodes - BLOCK * block);
    for (int l = 0; l < count; l++) {
        FOR_COMPONENTS to[a][l] = first[SUBLATTICES * COMPONENTS * l + a];
    }
    for (int l = count; l < BLOCK; l++) {
        FOR_COMPONENTS to[a][l] = to[a][count - 1];
    }
}

INLINE void write_rows(const Lanes from[COMPONENTS], int64_t nodes, int64_t block, int s, double *rows) {
    double *first = rows + COMPONENTS * (SUBLATTICES * BLOCK * block + s);
    const int count = MIN(BLOCK, nodes - BLOCK * block);
    for (int l = 0; l < count; l++) {
        FOR_COMPONENTS first[SUBLATTICES * COMPONENTS * l + a] = from[a][l];
    }
}

// Gives a block of the product of a matrix with x, from `first_row` on. Those rows belong to the nodes of `block`.
INLINE void multiply(const Matrix *matrix, int64_t first_row, const Packed *x, int64_t block, Lanes product[WIDTH]) {
    const int32_t *restrict starts = matrix->starts + first_row;
    const int32_t *restrict columns = matrix->columns;
    const double *restrict values = matrix->values;
    const double *restrict sums = matrix->sums + first_row;
    Packed rows[BLOCK];
    if (SUBLATTICES > 1) x += matrix->sublattice;
    for (int l = 0; l < BLOCK; l++) {
        const Packed own = x[SUBLATTICES * (BLOCK * block + l)];
        Packed sum = sums[l] * own;
        for (int32_t i = starts[l]; i < starts[l + 1]; i++) sum += values[i] * (x[SUBLATTICES * columns[i]] - own);
        rows[l] = sum;
    }
    const double *flat = (const double *)rows;
    FOR_LANES {
        FOR_COMPONENTS product[a][l] = flat[WIDTH * l + a];
        product[COMPONENTS][l] = flat[WIDTH * l + COMPONENTS];
    }
}
