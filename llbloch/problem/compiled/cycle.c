// A scalar sparse matrix that acts on all components at once, so that it is read once and not once for each.
//
// cycle.py fills in each dollar name.
#include <stdint.h>

enum { COMPONENTS = $components, WIDTH = $width };

// A node's components in one register. Any lanes after them are idle.
typedef double Packed __attribute__((vector_size(8 * WIDTH), aligned(8)));

// One rank's rows of a matrix, compressed. Only a sweep needs the diagonal, and the columns of each row in order.
typedef struct {
    int64_t rows;
    const int32_t *starts;           // The place of each row's first entry, and then the number of entries.
    const int32_t *columns;          // Each entry's column.
    const double *values;            // Each entry's value.
    const int32_t *diagonal;         // The place of each row's diagonal entry.
    const double *inverse_diagonal;  // One over that entry.
} Matrix;

#define INLINE static inline __attribute__((always_inline))

// Subtracts from `sum` the products with x of the entries from the place `first` up to `end`.
INLINE void subtract_products(const Matrix *matrix, int32_t first, int32_t end, const Packed *x, Packed *sum) {
    for (int32_t i = first; i < end; i++) *sum -= matrix->values[i] * x[matrix->columns[i]];
}

// Sets y to the product of the matrix with x.
void multiply(const Matrix *matrix, const Packed *restrict x, Packed *restrict y) {
    for (int64_t row = 0; row < matrix->rows; row++) {
        Packed minus_product = {0};
        subtract_products(matrix, matrix->starts[row], matrix->starts[row + 1], x, &minus_product);
        y[row] = -minus_product;
    }
}

// Improves x as a solution for the right-hand side b, by a Gauss-Seidel sweep forwards and one back. It uses up b.
//
// Within a row, the values of x that were written last are read last, so that the row need not wait for them.
void sweep(const Matrix *matrix, Packed *restrict b, Packed *restrict x) {
    for (int64_t row = 0; row < matrix->rows; row++) {
        const int32_t diagonal = matrix->diagonal[row];
        Packed minus_upper = {0};
        subtract_products(matrix, diagonal + 1, matrix->starts[row + 1], x, &minus_upper);
        Packed b_minus_lower = b[row];
        subtract_products(matrix, matrix->starts[row], diagonal, x, &b_minus_lower);
        x[row] = (b_minus_lower + minus_upper) * matrix->inverse_diagonal[row];
        // The way back meets the same lower triangle's part, so it is kept.
        b[row] = b_minus_lower;
    }
    for (int64_t row = matrix->rows - 1; row >= 0; row--) {
        Packed rest = b[row];
        for (int32_t i = matrix->starts[row + 1] - 1; i > matrix->diagonal[row]; i--) {
            rest -= matrix->values[i] * x[matrix->columns[i]];
        }
        x[row] = rest * matrix->inverse_diagonal[row];
    }
}

// Copies a vector of PETSc's, which has no idle lanes.
void pack(int64_t nodes, const double *restrict from, Packed *restrict to) {
    double *flat = (double *)to;
    for (int64_t node = 0; node < nodes; node++) {
        for (int a = 0; a < COMPONENTS; a++) flat[WIDTH * node + a] = from[COMPONENTS * node + a];
    }
}

// Copies into a vector of PETSc's.
void unpack(int64_t nodes, const Packed *restrict from, double *restrict to) {
    const double *flat = (const double *)from;
    for (int64_t node = 0; node < nodes; node++) {
        for (int a = 0; a < COMPONENTS; a++) to[COMPONENTS * node + a] = flat[WIDTH * node + a];
    }
}
