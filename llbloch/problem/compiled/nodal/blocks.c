// The layout of the nodal kernel. source.py joins this file and the other three, and fills in each dollar name.
//
// Nodes are taken a BLOCK at a time. Within a block each quantity is an array of Lanes, with one entry for each node,
// so that the compiler turns every loop over them into vector instructions. A *spin* is the vector of one
// sublattice at one node.
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { BLOCK = $block, SUBLATTICES = $sublattices, COMPONENTS = $components, WIDTH = $width };

typedef double Lanes[BLOCK];

// The u, H or rate of a block.
typedef Lanes Vectors[SUBLATTICES][COMPONENTS];

// One number for each spin of a block, with those of a node side by side.
typedef double Spins[SUBLATTICES * BLOCK];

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

INLINE void unpack(const Packed *from, Lanes to[COMPONENTS]) {
    const double *flat = (const double *)from;
    FOR_LANES {
        FOR_COMPONENTS to[a][l] = flat[WIDTH * l + a];
    }
}

INLINE void pack(const Lanes from[COMPONENTS], Packed *to) {
    double *flat = (double *)to;
    FOR_LANES {
        FOR_COMPONENTS flat[WIDTH * l + a] = from[a][l];
        flat[WIDTH * l + COMPONENTS] = 1;
    }
}

// Reads a block from an array with a row for each of its `nodes`. Spare lanes repeat the last, so they stay finite.
// Sublattices are parted in a loop of their own, since the compiler has vector instructions for 2 and 3 but not for 6.
INLINE void read_rows(const double *rows, int64_t nodes, int64_t block, Vectors to) {
    const double *first = rows + SUBLATTICES * COMPONENTS * BLOCK * block;
    const int count = SUBLATTICES * MIN(BLOCK, nodes - BLOCK * block);
    Spins mixed[COMPONENTS];
    Spins *spins = SUBLATTICES > 1 ? mixed : (Spins *)to;
    for (int i = 0; i < count; i++) {
        FOR_COMPONENTS spins[a][i] = first[COMPONENTS * i + a];
    }
    for (int i = count; i < SUBLATTICES * BLOCK; i++) {
        FOR_COMPONENTS spins[a][i] = spins[a][count - SUBLATTICES + i % SUBLATTICES];
    }
    if (SUBLATTICES > 1) FOR_COMPONENTS FOR_LANES {
        UNROLLED FOR_SUBLATTICES to[s][a][l] = mixed[a][SUBLATTICES * l + s];
    }
}

INLINE void write_rows(const Vectors from, int64_t nodes, int64_t block, double *rows) {
    double *first = rows + SUBLATTICES * COMPONENTS * BLOCK * block;
    const int count = SUBLATTICES * MIN(BLOCK, nodes - BLOCK * block);
    Spins mixed[COMPONENTS];
    const Spins *spins = SUBLATTICES > 1 ? mixed : (const Spins *)from;
    if (SUBLATTICES > 1) FOR_COMPONENTS FOR_LANES {
        UNROLLED FOR_SUBLATTICES mixed[a][SUBLATTICES * l + s] = from[s][a][l];
    }
    for (int i = 0; i < count; i++) {
        FOR_COMPONENTS first[COMPONENTS * i + a] = spins[a][i];
    }
}

// Gives a block of the product of a matrix with its sublattice of the spins, from `first_row` on. Those rows belong to
// the nodes of `block`.
INLINE void multiply(const Matrix *matrix, int64_t first_row, Packed *const *spins, int64_t block,
                     Lanes product[WIDTH]) {
    const Packed *x = spins[matrix->sublattice];
    const int32_t *restrict starts = matrix->starts + first_row;
    const int32_t *restrict columns = matrix->columns;
    const double *restrict values = matrix->values;
    const double *restrict sums = matrix->sums + first_row;
    Packed rows[BLOCK];
    for (int l = 0; l < BLOCK; l++) {
        const Packed own = x[BLOCK * block + l];
        Packed sum = sums[l] * own;
        for (int32_t i = starts[l]; i < starts[l + 1]; i++) sum += values[i] * (x[columns[i]] - own);
        rows[l] = sum;
    }
    const double *flat = (const double *)rows;
    FOR_LANES {
        FOR_COMPONENTS product[a][l] = flat[WIDTH * l + a];
        product[COMPONENTS][l] = flat[WIDTH * l + COMPONENTS];
    }
}
