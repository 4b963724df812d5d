// Modes and their sums. A work-item takes one point, so that neighbours write side by side.
//
// points: rows x and y; if tabulated, also the log of the envelope and the polynomials' variable.
// basis: the envelope; the log of the lowest mode's norm; [m] the gain of the lowest radial
//     function over that of m - 1; [m, k] the three factors of the step to polynomial k.
// size: n_max + 1.
// form: bits SMOOTH, TABULATED and VARIABLE_IS_EXPONENTIAL.

#define GAINS (ENVELOPE_SIZE + 1)

// One point's way through the modes: m outermost, then the degree k.
typedef struct {
    real variable, growth, cos_phi, sin_phi;
    real lowest, cosine, sine;  // of the present m
    real current, previous;     // radial functions k and k - 1
} Walk;

Walk begin_walk(global const stored *points, global const stored *basis, int n_points, int form)
{
    int i = get_global_id(0);
    real x = load(points[i]), y = load(points[n_points + i]);
    real rho = root(add(mul(x, x), mul(y, y))), log_ground = load(basis[ENVELOPE_SIZE]);
    Walk walk;
    if (form & TABULATED) {
        log_ground = add(log_ground, load(points[2 * n_points + i]));
        walk.variable = load(points[3 * n_points + i]);
    } else {
        real inner = inner_exponential(basis, logarithm(rho));
        log_ground = sub(log_ground, mul(envelope_depth(basis), inner));
        walk.variable = form & VARIABLE_IS_EXPONENTIAL ? inner : rho;
    }
    real scale = inverse(rho);
    walk.cos_phi = mul(x, scale);
    walk.sin_phi = mul(y, scale);
    walk.growth = form & SMOOTH ? rho : from_int(1);
    walk.lowest = walk.current = exponential(log_ground);
    walk.cosine = from_int(1);
    walk.sine = walk.previous = from_int(0);
    return walk;
}

// Step to (m, k) from the pair before it.
void advance(Walk *walk, global const stored *basis, int size, int m, int k)
{
    if (k > 0) {
        global const stored *step = basis + GAINS + size + 3 * (m * size + k);
        real forward = mul(sub(load(step[0]), walk->variable), walk->current);
        real following = mul(sub(forward, mul(load(step[1]), walk->previous)), load(step[2]));
        walk->previous = walk->current;
        walk->current = following;
    } else if (m > 0) {
        real cosine = walk->cosine, sine = walk->sine;
        walk->cosine = sub(mul(cosine, walk->cos_phi), mul(sine, walk->sin_phi));
        walk->sine = add(mul(cosine, walk->sin_phi), mul(sine, walk->cos_phi));
        walk->lowest = mul(walk->lowest, mul(load(basis[GAINS + m]), walk->growth));
        walk->current = walk->lowest;
        walk->previous = from_int(0);
    }
}

// out: [mode, point].
kernel void modes(global const stored *points, global const stored *basis, global stored *out,
                  int n_points, int size, int form)
{
    int i = get_global_id(0);
    if (i >= n_points) return;
    Walk walk = begin_walk(points, basis, n_points, form);
    for (int m = 0; m < size; m++) {
        int lowest_l = form & SMOOTH ? m : 0;
        for (int l = lowest_l; l < size; l++) {
            advance(&walk, basis, size, m, l - lowest_l);
            if (l < m) continue;
            int row = l * l + max(2 * m - 1, 0);
            out[row * n_points + i] = store(mul(walk.current, walk.cosine));
            if (m > 0) out[(row + 1) * n_points + i] = store(mul(walk.current, walk.sine));
        }
    }
}

// Coefficients [table, m, k, 2] follow the basis in its buffer. out: [table, point].
// The second dimension of the launch counts bundles of TABLES_PER_ITEM tables.
kernel void sums(global const stored *points, global const stored *basis, global stored *out,
                 int n_points, int size, int form, int n_tables)
{
    int i = get_global_id(0), first = get_global_id(1) * TABLES_PER_ITEM;
    if (i >= n_points) return;
    int n_own = min(n_tables - first, TABLES_PER_ITEM), table_size = 2 * size * size;
    global const stored *tables = basis + GAINS + size + 3 * size * size + first * table_size;
    real totals[TABLES_PER_ITEM];
    for (int table = 0; table < n_own; table++) totals[table] = from_int(0);

    Walk walk = begin_walk(points, basis, n_points, form);
    for (int m = 0; m < size; m++) {
        for (int k = 0; k < (form & SMOOTH ? size - m : size); k++) {
            advance(&walk, basis, size, m, k);
            for (int table = 0; table < n_own; table++) {
                global const stored *pair = tables + table * table_size + 2 * (m * size + k);
                if (is_zero(pair[0]) && is_zero(pair[1])) continue;
                real angular = add(mul(load(pair[0]), walk.cosine), mul(load(pair[1]), walk.sine));
                totals[table] = add(totals[table], mul(walk.current, angular));
            }
        }
    }
    for (int table = 0; table < n_own; table++)
        out[(first + table) * n_points + i] = store(totals[table]);
}
