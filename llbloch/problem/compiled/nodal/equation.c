
// Evaluates the equation at each node. Every statement of physics is printed from the UFL into a gap of this file.
//
// A term with a gradient is a sum of products with sparse matrices, and is evaluated at the node. A local term is
// evaluated at each of the node's sites (sites.py), and the node takes their weighted mean.
enum {
    MATRICES_ON_U = $matrices_on_u,
    MATRICES_ON_H = $matrices_on_H,
    DERIVATIVES = $derivatives,  // The directions in which the sources differentiate u.
    HAS_OPERATORS = $has_operators,
    HAS_PINNED_NODES = $has_pinned_nodes,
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
    const double *is_free;            // [node]: 0 if it is pinned, and else 1.
    const double *share;              // [site]: its fraction of its node's mass.
    const double *volume;             // [site]
    const Matrix *matrices;           // Those on u, those on H, and the derivatives.
    const double *operator_gradient;  // [node][component]
    Packed *u;                        // [node], with those of other ranks.
    Packed *H;                        // The same, if there are matrices on H.
} Equation;

// The stiff part of the rate is damping (linear - cubic |u|^2) u.
typedef struct {
    Lanes linear;
    Lanes cubic;
    Lanes damping;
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
#define FOR_LAYERS for (int64_t layer = equation->layers[block]; layer < equation->layers[block + 1]; layer++)

// Sets some quantities to zero at the pinned nodes of a block.
INLINE void clear_pinned(const Equation *equation, int64_t block, Lanes *quantities, int count) {
    if (!HAS_PINNED_NODES) return;
    const double *restrict is_free = equation->is_free;
    for (int i = 0; i < count; i++) {
        FOR_LANES quantities[i][l] *= is_free[NODE];
    }
}

INLINE void find_length_pull(const Equation *equation, int64_t block, LengthPull *restrict pull) {
    NAME_THE_INPUTS;
    FOR_LANES pull->linear[l] = pull->cubic[l] = pull->damping[l] = 0;
    FOR_LAYERS FOR_LANES {
        $length_pull
    }
    clear_pinned(equation, block, &pull->damping, 1);
}

// Gives H, and Ku, which are the products of the matrices with u.
INLINE void find_field(const Equation *equation, int64_t block, const Lanes u[COMPONENTS], Lanes Ku[][WIDTH],
                       Lanes H[COMPONENTS]) {
    NAME_THE_INPUTS;
    const double *restrict gradient = equation->operator_gradient;
    for (int m = 0; m < MATRICES_ON_U; m++) multiply(equation->matrices + m, BLOCK * block, equation->u, block, Ku[m]);
    FOR_LANES {
        const double per_mass = 1 / MAX(mass[NODE], SMALLEST);
        FOR_COMPONENTS H[a][l] = HAS_OPERATORS ? -per_mass * gradient[COMPONENTS * NODE + a] : 0;
        $linear_field
    }
    FOR_LAYERS FOR_LANES {
        $local_field
    }
    clear_pinned(equation, block, H, COMPONENTS);
}

// Gives the rate of u, and adds each node's dissipation to that of its lane.
INLINE void find_rate(const Equation *equation, int64_t block, const Lanes u[COMPONENTS], const Lanes H[COMPONENTS],
                      Lanes rate[COMPONENTS], Lanes dissipation) {
    NAME_THE_INPUTS;
    const Matrix *on_H = equation->matrices + MATRICES_ON_U;
    const Matrix *derivatives = on_H + MATRICES_ON_H;
    Lanes KH[MATRICES_ON_H + 1][WIDTH];
    Lanes slopes[DERIVATIVES + 1][WIDTH];
    for (int m = 0; m < MATRICES_ON_H; m++) multiply(on_H + m, BLOCK * block, equation->H, block, KH[m]);
    FOR_LANES {
        FOR_COMPONENTS rate[a][l] = 0;
        $linear_rate
    }
    FOR_LAYERS {
        for (int m = 0; m < DERIVATIVES; m++) multiply(derivatives + m, BLOCK * layer, equation->u, block, slopes[m]);
        FOR_LANES {
        $local_rate
        }
    }
    clear_pinned(equation, block, rate, COMPONENTS);
}

// Adds each node's part of each integral to that of its lane.
INLINE void add_integrals(const Equation *equation, int64_t block, const Lanes u[COMPONENTS], Lanes Ku[][WIDTH],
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
    for (int64_t block = 0; block < equation->blocks; block++) {
        Lanes u[COMPONENTS];
        read_rows(rows, equation->nodes, block, u);
        pack(u, equation->u + BLOCK * block);
    }
}

// Stores H at every node, which must come first if the rate at a node needs the H of its neighbours.
void store_field(const Equation *equation) {
    for (int64_t block = 0; block < equation->blocks; block++) {
        Lanes u[COMPONENTS], Ku[MATRICES_ON_U + 1][WIDTH], H[COMPONENTS];
        unpack(equation->u + BLOCK * block, u);
        find_field(equation, block, u, Ku, H);
        pack(H, equation->H + BLOCK * block);
    }
}

// Gives H and the rate, each with a row for each node, and this rank's share of the integrals and of the dissipation.
double evaluate(const Equation *equation, double *field_rows, double *rate_rows, double *integrals) {
    Lanes sums[INTEGRALS] = {{0}};
    Lanes dissipation = {0};
    for (int64_t block = 0; block < equation->blocks; block++) {
        Lanes u[COMPONENTS], Ku[MATRICES_ON_U + 1][WIDTH], H[COMPONENTS], rate[COMPONENTS];
        unpack(equation->u + BLOCK * block, u);
        find_field(equation, block, u, Ku, H);
        find_rate(equation, block, u, H, rate, dissipation);
        add_integrals(equation, block, u, Ku, sums);
        write_rows(H, equation->nodes, block, field_rows);
        write_rows(rate, equation->nodes, block, rate_rows);
    }
    for (int i = 0; i < INTEGRALS; i++) integrals[i] = sum_of(sums[i]);
    return sum_of(dissipation);
}

// Adds the mean of each of the weak form's node coefficients to `means`, which is [coefficient][node] with padding.
void add_node_coefficients(const Equation *equation, double *restrict means) {
    NAME_THE_INPUTS;
    const int64_t padded = BLOCK * equation->blocks;
    for (int64_t block = 0; block < equation->blocks; block++) {
        FOR_LAYERS FOR_LANES {
        $node_coefficients
        }
    }
}
