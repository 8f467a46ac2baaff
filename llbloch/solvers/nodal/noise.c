/* Half a step's thermal noise at each node. This follows kernel.c, and source.py fills in kT and kT times the damping. */
enum { AXIAL = $axial };

/* Adds it to u [node][3], from three normal numbers for each node, which the bits of its label pick. `sizes` gets the
   spread along u and across it. Returns the inverse of the longest step that keeps the bias small. */
double kick(const Problem *p, double k, const float *normals, const uint16_t (*bits)[4], const int64_t *labels,
            double (*nodes)[3], double (*sizes)[2]) {
  INPUTS;
  Lanes needed = {0};
  for (int64_t block = 0; block < p->blocks; block++) {
    const int count = MIN(B, p->nodes - block * B);
    Lanes u[3], xi[3], stiff[3], noise[7] = {{0}}, along, across;
    for (int l = 0; l < B; l++) {
      const int64_t node = block * B + MIN(l, count - 1);
      EACH(u[a][l] = nodes[node][a]; xi[a][l] = normals[bits[labels[node]][a]])
    }
    stiff_part(p, block, stiff);
    LAYERS SITES
        $noise
    }
    NODES
      const double per_mass = 1 / MAX(mass[node], 1e-300), theta = per_mass * noise[0][l], P = stiff[0][l], Q = stiff[1][l];
      const double damping = (AXIAL ? noise[1][l] : noise[1][l] + noise[2][l] + noise[3][l]) / MAX(noise[0][l], 1e-300);
      const double root = sqrt(Q * theta), curvature = P > 0 ? 2 * P : -P;
      /* A length that fluctuates only a little is an Ornstein-Uhlenbeck process. With tanh(x)/x of the variance, two kicks
         around its decay by exp(-x) sample it exactly, at any step. Any other length must be resolved. */
      const int linear = AXIAL & !ON_H & (Q * theta < 0.004 * P * P);
      const double x = linear ? damping * curvature * k : 0, ratio = 1 + x * x * (1. / 6 + x * x * (1. / 120));
      const double part = ratio / sqrt(x * x * ratio * ratio + 1);
      const double radial = per_mass * noise[1][l] * part, turning = AXIAL ? per_mass * noise[2][l] * (P < 0 ? part : 1) : radial;
      const double square = MAX(P, 0) / MAX(Q, 1e-300) + 3 * theta / (fabs(P) + 2 * root + 1e-300) + 1e-300;
      const double rate = MAX(linear ? 0 : damping * (curvature + 3 * root) / 0.2, (turning - radial) / square / 0.005);
      needed[l] = MAX(needed[l], rate), along[l] = sqrt(k * radial), across[l] = sqrt(k * turning);
      if (AXIAL) {
        /* The length takes the exact step of an isotropic walk, which holds Ito's drift. The direction takes its own. */
        const double r = sqrt(DOT(u, u));
        EACH(u[a][l] = r > 0 ? u[a][l] / MAX(r, 1e-300) : a == 2)
        const double out = DOT(xi, u), sideways = MAX(DOT(xi, xi) - out * out, 0), ahead = r + along[l] * out;
        const double scale = sqrt((ahead * ahead + k * radial * sideways) / (ahead * ahead + k * turning * sideways + 1e-300));
        EACH(u[a][l] = scale * ((ahead - across[l] * out) * u[a][l] + across[l] * xi[a][l]))
      } else {
        /* Cholesky's factor of xx, yy, zz, xy, xz, yz. */
        const double s = sqrt(k * per_mass), a00 = sqrt(noise[1][l]), inverse = a00 > 0 ? 1 / a00 : 0;
        const double a10 = noise[4][l] * inverse, a20 = noise[5][l] * inverse, a11 = sqrt(MAX(noise[2][l] - a10 * a10, 0));
        const double a21 = a11 > 0 ? (noise[6][l] - a10 * a20) / a11 : 0, a22 = sqrt(MAX(noise[3][l] - a20 * a20 - a21 * a21, 0));
        u[0][l] += s * a00 * xi[0][l], u[1][l] += s * (a10 * xi[0][l] + a11 * xi[1][l]);
        u[2][l] += s * (a20 * xi[0][l] + a21 * xi[1][l] + a22 * xi[2][l]);
      }
    }
    for (int l = 0; l < count; l++) {
      EACH(nodes[block * B + l][a] = u[a][l])
      sizes[block * B + l][0] = along[l], sizes[block * B + l][1] = across[l];
    }
  }
  double most = 0;
  for (int l = 0; l < B; l++) most = MAX(most, needed[l]);
  return most;
}

/* Adds the conserving noise of exchange damping: in each cell the divergence of a random flux, whose entries are uniform
   numbers of variance 1, with 16 bits each. Each node sums so many that they act as normal ones. */
void flux(const Problem *p, double root_k, int64_t cells, int64_t dim, const int32_t *corners, const double *slopes,
          const double *roots, int64_t stride, const uint16_t *bits, const int64_t *labels, double (*nodes)[3]) {
  for (int64_t cell = 0; cell < cells; cell++, corners += dim + 1, slopes += dim * (dim + 1), roots += stride) {
    double F[3][3];
    for (int j = 0; j < dim; j++) {
      const uint16_t *own = bits + 4 * (dim * labels[cell] + j);
      double xi[3];
      EACH(xi[a] = (own[a] - 32767.5) * (root_k * 3.4641016151377544 / 65536))
      EACH(F[j][a] = roots[3 * a] * xi[0] + roots[3 * a + 1] * xi[1] + roots[3 * a + 2] * xi[2])
    }
    for (int v = 0; v <= dim; v++)
      for (int j = 0; j < dim && corners[v] < p->nodes; j++) EACH(nodes[corners[v]][a] += slopes[dim * v + j] * F[j][a])
  }
}
