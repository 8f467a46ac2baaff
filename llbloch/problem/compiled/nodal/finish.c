
// Ends a step of the explicit path, after its stages: the new u, its errors, and the extremes that judge the step.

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

// What the end of a step needs of a group. The two sums over the stages are yet to be scaled, where a length is stiff.
typedef struct {
    LengthPull pull;
    Variables remainder;
    Variables estimate;
    Lanes filter;         // The factor of the remainder of a vector that is not polar.
    Lanes length_filter;  // That of the remainder of a length.
    Lanes forgetting;     // The divisor of a length's estimate.
} Ending;

INLINE void find_endings(const Equation *equation, const Step *step, int64_t block, const Weights *remainder_weights,
                         const Weights *error_weights, double k, double h, Ending endings[restrict SUBLATTICES]) {
    Lanes decays[SUBLATTICES], slopes[SUBLATTICES];
    FOR_SUBLATTICES {
        LengthPull *pull = &endings[s].pull;
        endings[s].remainder = endings[s].estimate = (Variables){0};
        add_stages(equation, step, GROUP, remainder_weights, STAGES, k, &endings[s].remainder);
        add_stages(equation, step, GROUP, error_weights, STAGES, k, &endings[s].estimate);
        find_length_pull(equation, block, s, pull);
        FOR_LANES {
            const double r = step->latest[GROUP].length[l];
            slopes[s][l] = MIN(pull->linear[l] - (step->start[GROUP].polar[l] ? 3 : 1) * pull->cubic[l] * r * r, 0);
            decays[s][l] = h * pull->damping[l] * slopes[s][l];
        }
    }
    const Link *restrict links = step->links + SUBLATTICES * block;
    for (int l = 0; l < BLOCK; l++) {
        double mutual[SUBLATTICES], stiffness[SUBLATTICES], mutual_stiffness[SUBLATTICES], remainder[SUBLATTICES];
        double forgetting[SUBLATTICES], mutual_forgetting[SUBLATTICES], estimate[SUBLATTICES];
        UNROLLED FOR_SUBLATTICES mutual[s] = HAS_MUTUAL ? h * links[s].mutual[l] * slopes[PARTNER][l] : 0;
        UNROLLED FOR_SUBLATTICES {
            stiffness[s] = 1 + decays[s][l] * decays[s][l];
            endings[s].filter[l] = 1 / stiffness[s];
            if (HAS_MUTUAL) stiffness[s] += mutual[s] * mutual[PARTNER];
            mutual_stiffness[s] = mutual[s] * (decays[s][l] + decays[PARTNER][l]);
            forgetting[s] = 1 - decays[s][l] / FORGETTING;
            mutual_forgetting[s] = -mutual[s] / FORGETTING;
            remainder[s] = endings[s].remainder.length[l];
            estimate[s] = endings[s].estimate.length[l];
        }
        eliminate(stiffness, mutual_stiffness, remainder);
        eliminate(forgetting, mutual_forgetting, estimate);
        UNROLLED FOR_SUBLATTICES {
            endings[s].length_filter[l] = 1 / stiffness[s];
            endings[s].forgetting[l] = forgetting[s];
            endings[s].remainder.length[l] = remainder[s];
            endings[s].estimate.length[l] = estimate[s];
        }
    }
}

// The Extremes of each lane.
typedef struct {
    Lanes longest, minus_shortest, motion, turn, error, turning_error, relative_error, checksum;
} LaneExtremes;

// Does the work of `finish_step` for one group.
INLINE void finish_group(const Equation *equation, const Step *step, int64_t block, int s, const Ending *ending,
                         double slack, Lanes u[restrict COMPONENTS], double (*restrict errors)[2],
                         LaneExtremes *restrict by_lane) {
    const Start *restrict start = step->start + GROUP;
    const Latest *restrict latest = step->latest + GROUP;
    const Variables *restrict last_F = &step->rates[(STAGES - 1) * GROUPS + GROUP].F;
    const double *restrict is_free = equation->is_free + s * BLOCK * equation->blocks;
    const LengthPull *pull = &ending->pull;
    const Variables *remainder = &ending->remainder, *estimate = &ending->estimate;
    Lanes last_u[COMPONENTS], change[COMPONENTS];
    unpack(equation->u[s] + BLOCK * block, last_u);

    FOR_LANES {
        const double polar = start->polar[l];
        const double r = latest->length[l];
        const double last_size = latest->size[l];

        // The new u.
        const double filter = ending->filter[l];
        const double stretch = polar ? last_size / r : 1;
        FOR_COMPONENTS u[a][l] = stretch * last_u[a][l] + (polar ? 1 : filter) * remainder->vector[a][l];
        const double size = sqrt(dot(u, u, l));
        const double scale = polar ? (r + ending->length_filter[l] * remainder->length[l]) / size : 1;
        FOR_COMPONENTS u[a][l] *= scale;

        // Its errors.
        const double restoring = -pull->damping[l] * pull->linear[l] * r * r;
        const double follows_field = (restoring > 0) & (dot(last_F->vector, last_u, l) > restoring / 2);
        const double of_vector = largest_component(estimate->vector, l) - follows_field * MIN(slack, 0.01 * r);
        const double of_length = fabs(estimate->length[l]) / ending->forgetting[l] - (slack + 4 * DBL_EPSILON) * r;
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
        by_lane->longest[l] = MAX(by_lane->longest[l], length);
        const double minus_length = HAS_PINNED_NODES && is_free[NODE] == 0 ? -INFINITY : -length;
        by_lane->minus_shortest[l] = MAX(by_lane->minus_shortest[l], minus_length);
        by_lane->motion[l] = MAX(by_lane->motion[l], moved);
        by_lane->turn[l] = MAX(by_lane->turn[l], turned);
        by_lane->error[l] = MAX(by_lane->error[l], error);
        by_lane->turning_error[l] = MAX(by_lane->turning_error[l], polar * of_vector);
        by_lane->relative_error[l] = MAX(by_lane->relative_error[l], relative);
        by_lane->checksum[l] += size * scale + moved + fabs(of_vector) + fabs(estimate->length[l]);
    }
}

// Gives the new u, with a row for each node, each spin's error and that of its direction, and the extremes of the step.
// `h` is the implicit part of the last stage's step, and `slack` is the error that a length may have besides.
void finish_step(const Equation *equation, const Step *step, const Weights *remainder_weights,
                 const Weights *error_weights, double k, double h, double slack, double *u_rows,
                 double (*restrict errors)[2], Extremes *extremes) {
    LaneExtremes by_lane = {0};
    FOR_LANES by_lane.minus_shortest[l] = -INFINITY;

    FOR_BLOCKS {
        Ending endings[SUBLATTICES];
        Vectors u;
        find_endings(equation, step, block, remainder_weights, error_weights, k, h, endings);
        FOR_SUBLATTICES finish_group(equation, step, block, s, endings + s, slack, u[s], errors, &by_lane);
        write_rows(u, equation->nodes, block, u_rows);
    }

    *extremes = (Extremes){
        .longest = maximum_of(by_lane.longest),
        .minus_shortest = maximum_of(by_lane.minus_shortest),
        .motion = maximum_of(by_lane.motion),
        .turn = maximum_of(by_lane.turn),
        .error = maximum_of(by_lane.error),
        .turning_error = maximum_of(by_lane.turning_error),
        .relative_error = maximum_of(by_lane.relative_error),
        .checksum = sum_of(by_lane.checksum),
    };
}
