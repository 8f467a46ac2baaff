
// The stages of the explicit path, fused with the equation so that a block stays in the cache between the two.
//
// This is solvers/explicit/stages.py in C, function for function. Read that first: it explains the method and each
// number. The rate is split into G, the stiff pull on the length of u, which is implicit, and F, the rest.
//
// Only the equation couples the sublattices. All else takes a *group* at a time, which is sublattice s of a block.
enum { STAGES = $stages, MAX_ITERATIONS = 50 };
static const double ORDERED = 0.01, LONG = 0.25;

#define GROUP (SUBLATTICES * block + s)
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
    Rates *rates;               // [stage][group]
    VectorRates *vector_rates;  // [stage][group]
} Step;

// The largest of each over this rank's spins. stages.py has the same struct, and solvers/explicit/stepper.py
// the meaning.
typedef struct {
    double longest;
    double minus_shortest;
    double motion;
    double turn;
    double error;
    double turning_error;
    double relative_error;
    double checksum;
} Extremes;

// Returns memory that starts on a cache line.
static void *allocate(size_t bytes) { return aligned_alloc(64, 64 * (bytes / 64 + 1)); }

Step *new_step(int64_t blocks) {
    const int64_t groups = SUBLATTICES * blocks;
    Step *step = allocate(sizeof(Step));
    step->all_polar = allocate(groups * sizeof(int64_t));
    step->start = allocate(groups * sizeof(Start));
    step->latest = allocate(groups * sizeof(Latest));
    step->rates = allocate(STAGES * groups * sizeof(Rates));
    step->vector_rates = allocate(STAGES * groups * sizeof(VectorRates));
    return step;
}

void free_step(Step *step) {
    free(step->all_polar);
    free(step->start);
    free(step->latest);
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
        F->length[l] = radial;
    }
}

// Starts a step from u and its rate, each with a row for each node.
void begin_step(const Equation *equation, const Step *step, const double *u_rows, const double *rate_rows) {
    FOR_BLOCKS FOR_SUBLATTICES {
        Start *restrict start = step->start + GROUP;
        Latest *restrict latest = step->latest + GROUP;
        const Lanes *u = start->variables.vector;
        LengthPull pull;
        Lanes rate[COMPONENTS], pulling;
        read_rows(u_rows, equation->nodes, block, s, start->variables.vector);
        read_rows(rate_rows, equation->nodes, block, s, rate);
        find_length_pull(equation, block, s, &pull);
        // A spare lane has no mass, and so no rate at any later stage.
        for (int l = equation->nodes - BLOCK * block; l < BLOCK && block == equation->blocks - 1; l++) {
            FOR_COMPONENTS rate[a][l] = 0;
        }

        int64_t all_polar = 1;
        for (int l = 0; l < BLOCK; l++) {
            const double square = dot(u, u, l);
            const int64_t is_ordered = pull.linear[l] > ORDERED * pull.cubic[l];
            const int64_t is_long = pull.cubic[l] * square > LONG * pull.linear[l];
            const int64_t is_undamped = (pull.damping[l] == 0) & (square > 1e-12);
            const int64_t is_polar = (is_ordered & is_long) | is_undamped;
            all_polar &= is_polar;
            start->polar[l] = is_polar ? 1.0 : 0.0;
            start->variables.length[l] = sqrt(square);
            pulling[l] = pull.damping[l] * (pull.linear[l] - pull.cubic[l] * square);
        }
        step->all_polar[GROUP] = all_polar;

        FOR_LANES {
            latest->length[l] = latest->size[l] = start->variables.length[l];
            step->rates[GROUP].G_length[l] = start->polar[l] * pulling[l] * start->variables.length[l];
        }
        if (!all_polar) FOR_LANES {
            FOR_COMPONENTS step->vector_rates[GROUP].G[a][l] = (1 - start->polar[l]) * pulling[l] * u[a][l];
        }
        store_explicit_part(equation, step, GROUP, 0, &pull, u, rate);
    }
}

// Solves r = known + (linear - cubic r^2) r by Newton's method, from the guess in r.
INLINE void solve_cubic(const Lanes known, const Lanes linear, const Lanes cubic, double *restrict r) {
    int64_t any_too_short = 0;
    for (int l = 0; l < BLOCK; l++) any_too_short |= linear[l] - 2 * cubic[l] * r[l] * r[l] > 0.5;
    if (any_too_short) FOR_LANES {
        const int64_t is_too_short = (linear[l] - 2 * cubic[l] * r[l] * r[l] > 0.5) & (r[l] != 0);
        r[l] = is_too_short ? sqrt(linear[l] / cubic[l]) : r[l];
    }
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        int64_t any_moving = 0;
        for (int l = 0; l < BLOCK; l++) {
            const double cubic_part = cubic[l] * r[l] * r[l];
            const double residual = r[l] - known[l] - (linear[l] - cubic_part) * r[l];
            const double change = residual / (1 - linear[l] + 3 * cubic_part);
            r[l] -= change;
            any_moving |= fabs(change) > 1e-8 * fabs(r[l]);
        }
        if (!any_moving) return;
    }
    r[0] = NAN;  // The step is then rejected.
}

// Finds u and G at a later stage, whose row of the tableau is `weights`.
void solve_stage(const Equation *equation, const Step *step, const Weights *weights, int stage, double k) {
    const double h = k * weights->of_G[stage];
    const double per_h = 1 / h;
    FOR_BLOCKS FOR_SUBLATTICES {
        const Start *restrict start = step->start + GROUP;
        const double *restrict polar = start->polar;
        Latest *restrict latest = step->latest + GROUP;
        Rates *restrict rates = step->rates + stage * GROUPS + GROUP;
        VectorRates *restrict vector_rates = step->vector_rates + stage * GROUPS + GROUP;
        LengthPull pull;
        Variables y;
        Lanes known, linear, cubic, length, pulling;
        find_length_pull(equation, block, s, &pull);
        FOR_LANES {
            FOR_COMPONENTS y.vector[a][l] = start->variables.vector[a][l];
            y.length[l] = start->variables.length[l];
        }
        add_stages(equation, step, GROUP, weights, stage, k, &y);

        FOR_LANES {
            const double size = sqrt(dot(y.vector, y.vector, l));
            const double stepped_length = y.length[l];
            const double last_length = latest->length[l];
            latest->size[l] = size;
            known[l] = polar[l] ? stepped_length : size;
            length[l] = polar[l] ? last_length : size;
            linear[l] = h * pull.damping[l] * pull.linear[l];
            cubic[l] = h * pull.damping[l] * pull.cubic[l];
        }
        solve_cubic(known, linear, cubic, length);

        FOR_LANES {
            pulling[l] = (length[l] - known[l]) * per_h;
            rates->G_length[l] = polar[l] * pulling[l];
            latest->length[l] = length[l];
        }
        if (!step->all_polar[GROUP]) FOR_LANES {
            const double scale = (1 - polar[l]) * pulling[l] / MAX(latest->size[l], SMALLEST);
            FOR_COMPONENTS vector_rates->G[a][l] = scale * y.vector[a][l];
        }
        FOR_LANES {
            const double scale = length[l] / MAX(latest->size[l], SMALLEST);
            FOR_COMPONENTS y.vector[a][l] *= scale;
        }
        pack(y.vector, block, s, equation->u);
    }
}

// Finds F at that stage, and returns this rank's share of the dissipation.
double evaluate_stage(const Equation *equation, const Step *step, int stage) {
    Lanes dissipation = {0};
    FOR_BLOCKS {
        Vectors u, H, rate;
        Lanes Ku[MATRICES_ON_U + 1][WIDTH];
        FOR_SUBLATTICES unpack(equation->u, block, s, u[s]);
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

// Gives the new u, with a row for each node, each spin's error and that of its direction, and the extremes of the step.
// `h` is the implicit part of the last stage's step, and `slack` is the error that a length may have besides.
void finish_step(const Equation *equation, const Step *step, const Weights *remainder_weights,
                 const Weights *error_weights, double k, double h, double slack, double *u_rows,
                 double (*restrict errors)[2], Extremes *extremes) {
    Lanes longest = {0}, minus_shortest, motion = {0}, turn = {0};
    Lanes largest_error = {0}, largest_turning_error = {0}, relative_error = {0}, checksum = {0};
    FOR_LANES minus_shortest[l] = -INFINITY;

    FOR_BLOCKS FOR_SUBLATTICES {
        const Start *restrict start = step->start + GROUP;
        const Latest *restrict latest = step->latest + GROUP;
        const Variables *restrict last_F = &step->rates[(STAGES - 1) * GROUPS + GROUP].F;
        Variables remainder = {0}, estimate = {0};
        LengthPull pull;
        Lanes last_u[COMPONENTS], u[COMPONENTS], change[COMPONENTS];
        add_stages(equation, step, GROUP, remainder_weights, STAGES, k, &remainder);
        add_stages(equation, step, GROUP, error_weights, STAGES, k, &estimate);
        find_length_pull(equation, block, s, &pull);
        unpack(equation->u, block, s, last_u);
        const double *restrict is_free = equation->is_free + s * BLOCK * equation->blocks;

        FOR_LANES {
            const double polar = start->polar[l];
            const double r = latest->length[l];
            const double last_size = latest->size[l];

            // The new u.
            const double slope = pull.linear[l] - (polar ? 3 : 1) * pull.cubic[l] * r * r;
            const double decay = MIN(h * pull.damping[l] * slope, 0);
            const double filter = 1 / (1 + decay * decay);
            const double stretch = polar ? last_size / r : 1;
            FOR_COMPONENTS u[a][l] = stretch * last_u[a][l] + (polar ? 1 : filter) * remainder.vector[a][l];
            const double size = sqrt(dot(u, u, l));
            const double scale = polar ? (r + filter * remainder.length[l]) / size : 1;
            FOR_COMPONENTS u[a][l] *= scale;

            // Its errors.
            const double restoring = -pull.damping[l] * pull.linear[l] * r * r;
            const double follows_field = (restoring > 0) & (dot(last_F->vector, last_u, l) > restoring / 2);
            const double of_vector = largest_component(estimate.vector, l) - follows_field * MIN(slack, 0.01 * r);
            const double of_length = fabs(estimate.length[l]) / (1 - decay / 16) - (slack + 4 * DBL_EPSILON) * r;
            const double error = MAX(MAX(of_vector, 0), of_length);
            errors[SUBLATTICES * NODE + s][0] = error;
            errors[SUBLATTICES * NODE + s][1] = polar * of_vector;

            // The extremes.
            const double length = MAX(largest_component(u, l), largest_component(start->variables.vector, l));
            FOR_COMPONENTS change[a][l] = u[a][l] - start->variables.vector[a][l];
            const double moved = largest_component(change, l);
            const double outward = dot(change, u, l) / MAX(dot(u, u, l), SMALLEST);
            FOR_COMPONENTS change[a][l] -= outward * u[a][l];
            const double turned = largest_component(change, l);
            const double relative = error / MAX(length, SMALLEST);
            longest[l] = MAX(longest[l], length);
            const double minus_length = HAS_PINNED_NODES && is_free[NODE] == 0 ? -INFINITY : -length;
            minus_shortest[l] = MAX(minus_shortest[l], minus_length);
            motion[l] = MAX(motion[l], moved);
            turn[l] = MAX(turn[l], turned);
            largest_error[l] = MAX(largest_error[l], error);
            largest_turning_error[l] = MAX(largest_turning_error[l], polar * of_vector);
            relative_error[l] = MAX(relative_error[l], relative);
            checksum[l] += size * scale + moved + fabs(of_vector) + fabs(estimate.length[l]);
        }
        write_rows(u, equation->nodes, block, s, u_rows);
    }

    *extremes = (Extremes){
        .longest = maximum_of(longest),
        .minus_shortest = maximum_of(minus_shortest),
        .motion = maximum_of(motion),
        .turn = maximum_of(turn),
        .error = maximum_of(largest_error),
        .turning_error = maximum_of(largest_turning_error),
        .relative_error = maximum_of(relative_error),
        .checksum = sum_of(checksum),
    };
}
