// The loops around the transforms of the demagnetising field. physics/demag/loops.py has their plain twins.
// A symmetric tensor is stored as xx, yy, zz, xy, xz, yz.
#include <stdint.h>

// Vectors of three components. The strides count numbers, not bytes.
typedef struct {
    double *values;
    int64_t row_stride, component_stride;
} Vectors;

#define AT(vectors, row, a) vectors.values[(row) * vectors.row_stride + (a) * vectors.component_stride]

// The weights [site, point], as compressed sparse rows.
typedef struct {
    int64_t sites;
    const int64_t *starts, *points;
    const double *weights;
} Shares;

// Adds to `at_points`, which the caller has cleared.
void spread(Shares shares, Vectors u, Vectors at_points) {
    for (int64_t site = 0; site < shares.sites; site++) {
        const double own[3] = {AT(u, site, 0), AT(u, site, 1), AT(u, site, 2)};
        for (int64_t entry = shares.starts[site]; entry < shares.starts[site + 1]; entry++)
            for (int a = 0; a < 3; a++) AT(at_points, shares.points[entry], a) += shares.weights[entry] * own[a];
    }
}

void gather(Shares shares, Vectors at_points, double (*restrict loads)[3]) {
    for (int64_t site = 0; site < shares.sites; site++) {
        double sum[3] = {0};
        for (int64_t entry = shares.starts[site]; entry < shares.starts[site + 1]; entry++)
            for (int a = 0; a < 3; a++) sum[a] += shares.weights[entry] * AT(at_points, shares.points[entry], a);
        for (int a = 0; a < 3; a++) loads[site][a] = sum[a];
    }
}

void add_local(int64_t sites, const double (*tensors)[6], Vectors u, double (*restrict loads)[3]) {
    for (int64_t site = 0; site < sites; site++) {
        const double *T = tensors[site];
        const double x = AT(u, site, 0), y = AT(u, site, 1), z = AT(u, site, 2);
        loads[site][0] += T[0] * x + T[3] * y + T[4] * z;
        loads[site][1] += T[3] * x + T[1] * y + T[5] * z;
        loads[site][2] += T[4] * x + T[5] * y + T[2] * z;
    }
}

// The last axis of the waves has the real and the imaginary part.
void multiply(int64_t count, const double (*restrict T)[count], double (*restrict waves)[count][2]) {
    #pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        const double xx = T[0][i], yy = T[1][i], zz = T[2][i], xy = T[3][i], xz = T[4][i], yz = T[5][i];
        #pragma GCC unroll 2
        for (int part = 0; part < 2; part++) {
            const double x = waves[0][i][part], y = waves[1][i][part], z = waves[2][i][part];
            waves[0][i][part] = xx * x + xy * y + xz * z;
            waves[1][i][part] = xy * x + yy * y + yz * z;
            waves[2][i][part] = xz * x + yz * y + zz * z;
        }
    }
}
