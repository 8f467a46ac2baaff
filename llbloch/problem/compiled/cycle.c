// A scalar sparse matrix that acts on the three components at once, so that it is read once and not three times.
#include <stdint.h>

typedef double Vector __attribute__((vector_size(32), aligned(8)));  // The fourth component is idle.

typedef struct {
    int64_t rows;
    const int32_t *starts, *columns, *diagonal;  // The last has the place of each row's diagonal entry.
    const double *values, *inverse;              // The last is one over that entry.
} Matrix;

static inline __attribute__((always_inline)) void subtract(const Matrix *A, int32_t from, int32_t to, const Vector *x,
                                                           Vector *sum) {
    for (int32_t k = from; k < to; k++) *sum -= A->values[k] * x[A->columns[k]];
}

void multiply(const Matrix *A, const Vector *restrict x, Vector *restrict y) {
    for (int64_t i = 0; i < A->rows; i++) {
        Vector sum = {0};
        subtract(A, A->starts[i], A->starts[i + 1], x, &sum);
        y[i] = -sum;
    }
}

// A sweep of Gauss and Seidel forwards, and one back. It leaves b less the lower triangle's part in b.
void sweep(const Matrix *A, Vector *restrict b, Vector *restrict x) {
    for (int64_t i = 0; i < A->rows; i++) {
        Vector lower = b[i], upper = {0};
        subtract(A, A->diagonal[i] + 1, A->starts[i + 1], x, &upper);
        subtract(A, A->starts[i], A->diagonal[i], x, &lower);
        b[i] = lower, x[i] = (lower + upper) * A->inverse[i];
    }
    for (int64_t i = A->rows - 1; i >= 0; i--) {
        Vector sum = b[i];
        for (int32_t k = A->starts[i + 1] - 1; k > A->diagonal[i]; k--) sum -= A->values[k] * x[A->columns[k]];
        x[i] = sum * A->inverse[i];
    }
}

// Copies the three components between arrays whose rows have these widths.
void copy(int64_t rows, const double *restrict from, int64_t width, double *restrict to, int64_t other) {
    for (int64_t i = 0; i < rows; i++)
        for (int c = 0; c < 3; c++) to[other * i + c] = from[width * i + c];
}
