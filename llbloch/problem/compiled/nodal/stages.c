
// The stages of the explicit path, fused with the equation so that a block stays in the cache between the two.
//
// This is solvers/explicit/stages.py in C, with finish.c. Read that first: it explains the method and each
// number. The rate is split into G, the stiff pull on the length of u, which is implicit, and F, the rest.
//
// A *group* is sublattice s of a block, and its *partners* are the spins of the other sublattice there.
enum { STAGES = $stages, MAX_ITERATIONS = 50, LAST = SUBLATTICES - 1 };
static const double ORDERED = 0.01, LONG = 0.25, FORGETTING = 16;

#define GROUP (SUBLATTICES * block + s)
#define PARTNER (LAST - s)
#define GROUPS (SUBLATTICES * equation->blocks)

// A row of the tableau.
typedef struct {
    double of_F[STAGES];
    double of_G[STAGES];
} Weights;

// What is stepped: a vector, which is the direction at a polar spin and u itself at any other, and a polar length.
typedef struct {
    Lanes vector[COMPONENTS];
    Lanes length;
} Variables;

// A group at the start of the step. `polar` is 1 or 0.
typedef struct {
    Variables variables;
    Lanes polar;
} Start;

// A group at the latest stage: the length of u, and that of the stepped vector.
typedef struct {
    Lanes length;
    Lanes size;
} Latest;

// With HAS_MUTUAL, the factor of the partner's `field_of_length` in G at the latest stage, and the product of the two.
typedef struct {
    Lanes mutual;
    Lanes from_partner;
} Link;

// A group's rates at one stage. G of the vector is apart, since a group of polar spins never reads it.
typedef struct {
    Variables F;
    Lanes G_length;
} Rates;

typedef struct {
    Lanes G[COMPONENTS];
} VectorRates;

// What a step keeps. Each kind lies in an array of its own, in which the processor can read ahead.
typedef struct {
    int64_t *all_polar;         // [group]
    Start *start;               // [group]
    Latest *latest;             // [group]
    Link *links;                // [group]
    Rates *rates;               // [stage][group]
    VectorRates *vector_rates;  // [stage][group]
} Step;

// Returns memory that starts on a cache line.
static void *allocate(size_t bytes) { return aligned_alloc(64, 64 * (bytes / 64 + 1)); }

Step *new_step(int64_t blocks) {
    const int64_t groups = SUBLATTICES * blocks;
    Step *step = allocate(sizeof(Step));
    step->all_polar = allocate(groups * sizeof(int64_t));
    step->start = allocate(groups * sizeof(Start));
    step->latest = allocate(groups * sizeof(Latest));
    step->links = allocate(groups * sizeof(Link));
    step->rates = allocate(STAGES * groups * sizeof(Rates));
    step->vector_rates = allocate(STAGES * groups * sizeof(VectorRates));
    return step;
}

void free_step(Step *step) {
    free(step->all_polar);
    free(step->start);
    free(step->latest);
    free(step->links);
    free(step->rates);
    free(step->vector_rates);
    free(step);
}

// Adds k times the weighted rates of the first `count` stages to y.
INLINE void add_stages(const Equation *equation, const Step *step, int64_t group, const Weights *weights, int count,
                       double k, Variables *restrict y) {
    for (int stage = 0; stage < count; stage++) {
        const double of_F = k * weights->of_F[stage];
        const double of_G = k * weights->of_G[stage];
        const Rates *restrict rates = step->rates + stage * GROUPS + group;
        const VectorRates *restrict vector_rates = step->vector_rates + stage * GROUPS + group;
        FOR_LANES {
            FOR_COMPONENTS y->vector[a][l] += of_F * rates->F.vector[a][l];
            y->length[l] += of_F * rates->F.length[l] + of_G * rates->G_length[l];
        }
        if (step->all_polar[group]) continue;
        FOR_LANES {
            FOR_COMPONENTS y->vector[a][l] += of_G * vector_rates->G[a][l];
        }
    }
}

// Takes the pull out of the rate of u, and stores the rest as F, in the stepped variables.
INLINE void store_explicit_part(const Equation *equation, const Step *step, int64_t group, int stage,
                                const LengthPull *pull, const Lanes u[COMPONENTS], Lanes rate[COMPONENTS]) {
    const Latest *restrict latest = step->latest + group;
    const double *restrict polar = step->start[group].polar;
    const double *restrict from_partner = step->links[group].from_partner;
    Variables *restrict F = &step->rates[stage * GROUPS + group].F;
    FOR_LANES {
        const double pulling = pull->damping[l] * (pull->linear[l] - pull->cubic[l] * dot(u, u, l));
        FOR_COMPONENTS rate[a][l] -= pulling * u[a][l];
        const double length = latest->length[l];
        const double size = latest->size[l];
        const double per_length = polar[l] / (polar[l] ? length : 1);
        const double radial = per_length * dot(u, rate, l);
        const double stretch = polar[l] ? size * per_length : 1;
        FOR_COMPONENTS F->vector[a][l] = stretch * (rate[a][l] - radial * per_length * u[a][l]);
        F->length[l] = HAS_MUTUAL ? radial - from_partner[l] : radial;
    }
}

// Finds the mutual damping of a block's lengths from their stepped vectors, whose sizes are the latest.
INLINE void link_lengths(const Step *step, int64_t block, const LengthPull pulls[SUBLATTICES],
                         const Variables y[SUBLATTICES]) {
    if (!HAS_MUTUAL) return;
    const Start *restrict start = step->start + SUBLATTICES * block;
    const Latest *restrict latest = step->latest + SUBLATTICES * block;
    Link *restrict links = step->links + SUBLATTICES * block;
    FOR_LANES {
        const double sizes = MAX(latest[0].size[l] * latest[LAST].size[l], SMALLEST);
        const double cosine = dot(y[0].vector, y[LAST].vector, l) / sizes;
        const double are_polar = start[0].polar[l] * start[LAST].polar[l];
        const double are_free = MIN(pulls[0].damping[l], pulls[LAST].damping[l]) > 0 ? 1 : 0;
        UNROLLED FOR_SUBLATTICES links[s].mutual[l] = are_polar * are_free * cosine * pulls[s].mutual[l];
    }
}

INLINE double field_of_length(const LengthPull *pull, double r, int l) {
    return (pull->linear[l] - pull->cubic[l] * r * r) * r;
}

// Finds what the partners' latest lengths add to G.
INLINE void pull_by_partners(const Step *step, int64_t block, const LengthPull pulls[SUBLATTICES]) {
    if (HAS_MUTUAL) FOR_SUBLATTICES {
        const double *restrict length = step->latest[SUBLATTICES * block + PARTNER].length;
        Link *restrict link = step->links + GROUP;
        FOR_LANES link->from_partner[l] = link->mutual[l] * field_of_length(pulls + PARTNER, length[l], l);
    }
}

// Takes the partners out of the equations own x + mutual x_partner = load at a node, by Cramer's rule.
// Each x is then load/own.
INLINE void eliminate(double own[SUBLATTICES], const double mutual[SUBLATTICES], double load[SUBLATTICES]) {
    if (!HAS_MUTUAL) return;
    const double determinant = own[0] * own[LAST] - mutual[0] * mutual[LAST];
    const double first = own[LAST] * load[0] - mutual[0] * load[LAST];
    load[LAST] = own[0] * load[LAST] - mutual[LAST] * load[0];
    load[0] = first;
    own[0] = own[LAST] = determinant;
}

// Decides which spins of a group are polar, from u in its start, and stores their own part of G.
INLINE void begin_group(const Step *step, int64_t group, const LengthPull *pull) {
    Start *restrict start = step->start + group;
    Latest *restrict latest = step->latest + group;
    const Lanes *u = start->variables.vector;
    Lanes pulling;
    int64_t all_polar = 1;
    for (int l = 0; l < BLOCK; l++) {
        const double square = dot(u, u, l);
        const int64_t is_ordered = pull->linear[l] > ORDERED * pull->cubic[l];
        const int64_t is_long = pull->cubic[l] * square > LONG * pull->linear[l];
        const int64_t is_undamped = (pull->damping[l] == 0) & (square > 1e-12);
        const int64_t is_polar = (is_ordered & is_long) | is_undamped;
        all_polar &= is_polar;
        start->polar[l] = is_polar ? 1.0 : 0.0;
        start->variables.length[l] = sqrt(square);
        pulling[l] = pull->damping[l] * (pull->linear[l] - pull->cubic[l] * square);
    }
    step->all_polar[group] = all_polar;

    FOR_LANES {
        latest->length[l] = latest->size[l] = start->variables.length[l];
        step->rates[group].G_length[l] = start->polar[l] * pulling[l] * start->variables.length[l];
    }
    if (!all_polar) FOR_LANES {
        FOR_COMPONENTS step->vector_rates[group].G[a][l] = (1 - start->polar[l]) * pulling[l] * u[a][l];
    }
}

// Starts a step from u and its rate, each with a row for each node.
void begin_step(const Equation *equation, const Step *step, const double *u_rows, const double *rate_rows) {
    FOR_BLOCKS {
        LengthPull pulls[SUBLATTICES];
        Variables y[SUBLATTICES];
        Vectors u, rate;
        read_rows(u_rows, equation->nodes, block, u);
        read_rows(rate_rows, equation->nodes, block, rate);
        FOR_SUBLATTICES {
            find_length_pull(equation, block, s, pulls + s);
            FOR_COMPONENTS FOR_LANES step->start[GROUP].variables.vector[a][l] = u[s][a][l];
            begin_group(step, GROUP, pulls + s);
            y[s] = step->start[GROUP].variables;
        }
        link_lengths(step, block, pulls, y);
        pull_by_partners(step, block, pulls);

        FOR_SUBLATTICES {
            // A spare lane has no mass, and so no rate at any later stage.
            for (int l = equation->nodes - BLOCK * block; l < BLOCK && block == equation->blocks - 1; l++) {
                FOR_COMPONENTS rate[s][a][l] = 0;
            }
            if (HAS_MUTUAL) FOR_LANES step->rates[GROUP].G_length[l] += step->links[GROUP].from_partner[l];
            store_explicit_part(equation, step, GROUP, 0, pulls + s, step->start[GROUP].variables.vector, rate[s]);
        }
    }
}

// The equation r = known + (linear - cubic r^2) r + mutual field_of_length(the partner's r) of a group's lengths.
typedef struct {
    Lanes known;
    Lanes linear;
    Lanes cubic;
    Lanes mutual;
} Cubic;

// Solves those of a block by Newton's method, from the guess in r.
INLINE void solve_cubics(const Cubic cubics[SUBLATTICES], const LengthPull pulls[SUBLATTICES], Lanes r[SUBLATTICES]) {
    FOR_SUBLATTICES {
        const double *linear = cubics[s].linear, *cubic = cubics[s].cubic;
        int64_t any_too_short = 0;
        for (int l = 0; l < BLOCK; l++) any_too_short |= linear[l] - 2 * cubic[l] * r[s][l] * r[s][l] > 0.5;
        if (any_too_short) FOR_LANES {
            const int64_t is_too_short = (linear[l] - 2 * cubic[l] * r[s][l] * r[s][l] > 0.5) & (r[s][l] != 0);
            r[s][l] = is_too_short ? sqrt(linear[l] / cubic[l]) : r[s][l];
        }
    }
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        int64_t any_moving = 0;
        for (int l = 0; l < BLOCK; l++) {
            double residual[SUBLATTICES], own[SUBLATTICES], mutual[SUBLATTICES];
            UNROLLED FOR_SUBLATTICES {
                const double cubic_part = cubics[s].cubic[l] * r[s][l] * r[s][l];
                residual[s] = r[s][l] - cubics[s].known[l] - (cubics[s].linear[l] - cubic_part) * r[s][l];
                own[s] = 1 - cubics[s].linear[l] + 3 * cubic_part;
                if (!HAS_MUTUAL) continue;
                const LengthPull *pull = pulls + PARTNER;
                const double other = r[PARTNER][l];
                residual[s] -= cubics[s].mutual[l] * field_of_length(pull, other, l);
                mutual[s] = -cubics[s].mutual[l] * (pull->linear[l] - 3 * pull->cubic[l] * other * other);
            }
            eliminate(own, mutual, residual);
            UNROLLED FOR_SUBLATTICES {
                const double change = residual[s] / own[s];
                r[s][l] -= change;
                any_moving |= fabs(change) > 1e-8 * fabs(r[s][l]);
            }
        }
        if (!any_moving) return;
    }
    r[0][0] = NAN;  // The step is then rejected.
}

// Finds u and G at a later stage, whose row of the tableau is `weights`.
void solve_stage(const Equation *equation, const Step *step, const Weights *weights, int stage, double k) {
    const double h = k * weights->of_G[stage];
    const double per_h = 1 / h;
    FOR_BLOCKS {
        LengthPull pulls[SUBLATTICES];
        Variables y[SUBLATTICES];
        Cubic cubics[SUBLATTICES];
        Lanes lengths[SUBLATTICES];
        FOR_SUBLATTICES {
            const Start *restrict start = step->start + GROUP;
            Latest *restrict latest = step->latest + GROUP;
            find_length_pull(equation, block, s, pulls + s);
            FOR_LANES {
                FOR_COMPONENTS y[s].vector[a][l] = start->variables.vector[a][l];
                y[s].length[l] = start->variables.length[l];
            }
            add_stages(equation, step, GROUP, weights, stage, k, y + s);
            FOR_LANES {
                const double size = sqrt(dot(y[s].vector, y[s].vector, l));
                const double stepped_length = y[s].length[l];
                const double last_length = latest->length[l];
                latest->size[l] = size;
                lengths[s][l] = start->polar[l] ? last_length : size;
                cubics[s].known[l] = start->polar[l] ? stepped_length : size;
                cubics[s].linear[l] = h * pulls[s].damping[l] * pulls[s].linear[l];
                cubics[s].cubic[l] = h * pulls[s].damping[l] * pulls[s].cubic[l];
            }
        }
        link_lengths(step, block, pulls, y);
        if (HAS_MUTUAL) FOR_SUBLATTICES FOR_LANES cubics[s].mutual[l] = h * step->links[GROUP].mutual[l];
        solve_cubics(cubics, pulls, lengths);

        FOR_SUBLATTICES {
            const double *restrict polar = step->start[GROUP].polar;
            Latest *restrict latest = step->latest + GROUP;
            Rates *restrict rates = step->rates + stage * GROUPS + GROUP;
            VectorRates *restrict vector_rates = step->vector_rates + stage * GROUPS + GROUP;
            Lanes pulling;
            FOR_LANES {
                pulling[l] = (lengths[s][l] - cubics[s].known[l]) * per_h;
                rates->G_length[l] = polar[l] * pulling[l];
                latest->length[l] = lengths[s][l];
            }
            if (!step->all_polar[GROUP]) FOR_LANES {
                const double scale = (1 - polar[l]) * pulling[l] / MAX(latest->size[l], SMALLEST);
                FOR_COMPONENTS vector_rates->G[a][l] = scale * y[s].vector[a][l];
            }
            FOR_LANES {
                const double scale = lengths[s][l] / MAX(latest->size[l], SMALLEST);
                FOR_COMPONENTS y[s].vector[a][l] *= scale;
            }
            pack(y[s].vector, equation->u[s] + BLOCK * block);
        }
        pull_by_partners(step, block, pulls);
    }
}

// Finds F at that stage, and returns this rank's share of the dissipation.
double evaluate_stage(const Equation *equation, const Step *step, int stage) {
    Lanes dissipation = {0};
    FOR_BLOCKS {
        Vectors u, H, rate;
        Lanes Ku[MATRICES_ON_U + 1][WIDTH];
        FOR_SUBLATTICES unpack(equation->u[s] + BLOCK * block, u[s]);
        find_field(equation, block, u, Ku, H);
        find_rate(equation, block, u, H, rate, dissipation);
        FOR_SUBLATTICES {
            LengthPull pull;
            find_length_pull(equation, block, s, &pull);
            store_explicit_part(equation, step, GROUP, stage, &pull, u[s], rate[s]);
        }
    }
    return sum_of(dissipation);
}
