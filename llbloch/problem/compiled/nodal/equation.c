
// Evaluates the equation at each node. Every statement of physics is printed from the UFL into a gap of this file.
//
// A term with a gradient is a sum of products with sparse matrices, and is evaluated at the node. A local term is
// evaluated at each of the node's sites (sites.py), and the node takes their weighted mean.
//
// All of those are per mass of the whole node. A sublattice has only a *portion* of that, by which it divides its own.
enum {
    MATRICES_ON_U = $matrices_on_u,
    MATRICES_ON_H = $matrices_on_H,
    DERIVATIVES = $derivatives,  // Each is that of one sublattice in one direction, which the sources use.
    HAS_OPERATORS = $has_operators,
    HAS_PINNED_NODES = $has_pinned_nodes,
    HAS_MUTUAL = $has_mutual,  // Whether the pull on one sublattice's length acts on the other's too.
    INTEGRALS = $integrals,
};

// What the equation is evaluated from. inputs.py has the same struct, and keeps it up to date.
typedef struct {
    int64_t nodes;
    int64_t blocks;
    const int32_t *layers;            // [block]: its first layer of sites.
    const double *numbers;            // The coefficients that are the same everywhere.
    const double *const *fields;      // [coefficient][site]: the others.
    const double *mass;               // [node]: its weighted volume.
    const double *per_portion;        // [sublattice][node]: the node's mass over that of the sublattice.
    const double *is_free;            // [sublattice][node]: 0 if it is pinned, and else 1.
    const double *share;              // [site]: its fraction of its node's mass.
    const double *volume;             // [site]
    const Matrix *matrices;           // Those on u, those on H, and the derivatives.
    const double *operator_gradient;  // [node][sublattice][component]
    Packed *const *u;                 // [sublattice][node], with those of other ranks.
    Packed *const *H;                 // The same, if there are matrices on H.
} Equation;

// The stiff part of a sublattice's rate is damping (linear - cubic |u|^2) u. reference.py explains `mutual`.
typedef struct {
    Lanes linear;
    Lanes cubic;
    Lanes damping;
    Lanes mutual;
} LengthPull;

// The names that the printed statements use. Those of the node and of the site are macros, since each loop has its own.
#define NAME_THE_INPUTS \
    __attribute__((unused)) const double *restrict numbers = equation->numbers; \
    __attribute__((unused)) const double *const *restrict fields = equation->fields; \
    __attribute__((unused)) const double *restrict mass = equation->mass; \
    __attribute__((unused)) const double *restrict share = equation->share; \
    __attribute__((unused)) const double *restrict volume = equation->volume
#define NODE (BLOCK * block + l)
#define SITE (BLOCK * layer + l)
#define FOR_BLOCKS for (int64_t block = 0; block < equation->blocks; block++)
#define FOR_LAYERS for (int64_t layer = equation->layers[block]; layer < equation->layers[block + 1]; layer++)

// Divides some quantities of sublattice s by its portion, which is 1 if it is the only one.
INLINE void divide_by_portion(const Equation *equation, int64_t block, int s, Lanes *quantities, int count) {
    if (SUBLATTICES == 1) return;
    const double *restrict per_portion = equation->per_portion + s * BLOCK * equation->blocks;
    for (int i = 0; i < count; i++) {
        FOR_LANES quantities[i][l] *= per_portion[NODE];
    }
}

// Sets them to zero where it is pinned.
INLINE void clear_pinned(const Equation *equation, int64_t block, int s, Lanes *quantities, int count) {
    if (!HAS_PINNED_NODES) return;
    const double *restrict is_free = equation->is_free + s * BLOCK * equation->blocks;
    for (int i = 0; i < count; i++) {
        FOR_LANES quantities[i][l] *= is_free[NODE];
    }
}

INLINE void find_length_pull(const Equation *equation, int64_t block, int s, LengthPull *restrict pull) {
    NAME_THE_INPUTS;
    FOR_LANES pull->linear[l] = pull->cubic[l] = pull->damping[l] = 0;
    if (HAS_MUTUAL) FOR_LANES pull->mutual[l] = 0;
    FOR_LAYERS FOR_LANES {
        $length_pull
    }
    divide_by_portion(equation, block, s, &pull->linear, 1);
    divide_by_portion(equation, block, s, &pull->cubic, 1);
    divide_by_portion(equation, block, s, &pull->damping, 1);
    clear_pinned(equation, block, s, &pull->damping, 1);
    if (HAS_MUTUAL) divide_by_portion(equation, block, s, &pull->mutual, 1);
}

// Gives H, and Ku, which are the products of the matrices with u.
INLINE void find_field(const Equation *equation, int64_t block, const Vectors u, Lanes Ku[][WIDTH], Vectors H) {
    NAME_THE_INPUTS;
    const double *restrict gradient = equation->operator_gradient;
    for (int m = 0; m < MATRICES_ON_U; m++) multiply(equation->matrices + m, BLOCK * block, equation->u, block, Ku[m]);
    FOR_LANES {
        const double per_mass = 1 / MAX(mass[NODE], SMALLEST);
        UNROLLED FOR_SUBLATTICES {
            const int64_t spin = SUBLATTICES * NODE + s;
            FOR_COMPONENTS H[s][a][l] = HAS_OPERATORS ? -per_mass * gradient[COMPONENTS * spin + a] : 0;
        }
        $linear_field
    }
    FOR_LAYERS FOR_LANES {
        $local_field
    }
    FOR_SUBLATTICES divide_by_portion(equation, block, s, H[s], COMPONENTS);
    FOR_SUBLATTICES clear_pinned(equation, block, s, H[s], COMPONENTS);
}

// Gives the rate of u, and adds each node's dissipation to that of its lane.
INLINE void find_rate(const Equation *equation, int64_t block, const Vectors u, const Vectors H, Vectors rate,
                      Lanes dissipation) {
    NAME_THE_INPUTS;
    const Matrix *on_H = equation->matrices + MATRICES_ON_U;
    const Matrix *derivatives = on_H + MATRICES_ON_H;
    Lanes KH[MATRICES_ON_H + 1][WIDTH];
    Lanes slopes[DERIVATIVES + 1][WIDTH];
    for (int m = 0; m < MATRICES_ON_H; m++) multiply(on_H + m, BLOCK * block, equation->H, block, KH[m]);
    FOR_LANES {
        UNROLLED FOR_SUBLATTICES FOR_COMPONENTS rate[s][a][l] = 0;
        $linear_rate
    }
    FOR_LAYERS {
        for (int m = 0; m < DERIVATIVES; m++) multiply(derivatives + m, BLOCK * layer, equation->u, block, slopes[m]);
        FOR_LANES {
        $local_rate
        }
    }
    FOR_SUBLATTICES divide_by_portion(equation, block, s, rate[s], COMPONENTS);
    FOR_SUBLATTICES clear_pinned(equation, block, s, rate[s], COMPONENTS);
}

// Adds each node's part of each integral to that of its lane.
INLINE void add_integrals(const Equation *equation, int64_t block, const Vectors u, Lanes Ku[][WIDTH],
                          Lanes sums[INTEGRALS]) {
    NAME_THE_INPUTS;
    FOR_LANES {
        $linear_integrals
    }
    FOR_LAYERS FOR_LANES {
        $local_integrals
    }
}

// Takes u from an array with a row for each node.
void set_state(const Equation *equation, const double *rows) {
    FOR_BLOCKS {
        Vectors u;
        read_rows(rows, equation->nodes, block, u);
        FOR_SUBLATTICES pack(u[s], equation->u[s] + BLOCK * block);
    }
}

// Stores H at every node, which must come first if the rate at a node needs the H of its neighbours.
void store_field(const Equation *equation) {
    FOR_BLOCKS {
        Vectors u, H;
        Lanes Ku[MATRICES_ON_U + 1][WIDTH];
        FOR_SUBLATTICES unpack(equation->u[s] + BLOCK * block, u[s]);
        find_field(equation, block, u, Ku, H);
        FOR_SUBLATTICES pack(H[s], equation->H[s] + BLOCK * block);
    }
}

// Gives H and the rate, each with a row for each node, and this rank's share of the integrals and of the dissipation.
double evaluate(const Equation *equation, double *field_rows, double *rate_rows, double *integrals) {
    Lanes sums[INTEGRALS] = {{0}};
    Lanes dissipation = {0};
    FOR_BLOCKS {
        Vectors u, H, rate;
        Lanes Ku[MATRICES_ON_U + 1][WIDTH];
        FOR_SUBLATTICES unpack(equation->u[s] + BLOCK * block, u[s]);
        find_field(equation, block, u, Ku, H);
        find_rate(equation, block, u, H, rate, dissipation);
        add_integrals(equation, block, u, Ku, sums);
        write_rows(H, equation->nodes, block, field_rows);
        write_rows(rate, equation->nodes, block, rate_rows);
    }
    for (int i = 0; i < INTEGRALS; i++) integrals[i] = sum_of(sums[i]);
    return sum_of(dissipation);
}

// Adds the mean of each of the weak form's node coefficients, times its sublattice's portion, to `means`. That is
// [coefficient][node][sublattice], with padding.
void add_node_coefficients(const Equation *equation, double *restrict means) {
    NAME_THE_INPUTS;
    const int64_t padded = BLOCK * equation->blocks;
    FOR_BLOCKS {
        FOR_LAYERS FOR_LANES {
        $node_coefficients
        }
    }
}
