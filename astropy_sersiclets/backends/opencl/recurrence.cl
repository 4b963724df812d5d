// Stieltjes' procedure. A work-group takes one m of one parameter set, and shares out its nodes.

// The sum, or the largest, of one value from each work-item. GROUP_SIZE is a power of two.
real reduce(local real *shared, real value, bool largest)
{
    int item = get_local_id(0);
    shared[item] = value;
    for (int stride = GROUP_SIZE / 2; stride > 0; stride /= 2) {
        barrier(CLK_LOCAL_MEM_FENCE);
        if (item < stride) {
            real a = shared[item], b = shared[item + stride];
            shared[item] = !largest ? add(a, b) : less(a, b) ? b : a;
        }
    }
    barrier(CLK_LOCAL_MEM_FENCE);
    value = shared[0];
    barrier(CLK_LOCAL_MEM_FENCE);
    return value;
}

// first_node: [set + 1], where each set's nodes begin among those of the whole batch.
// rules: if tabulated, [node] of t and the log of the weight; otherwise [set] of the envelope,
//     then the start and the step of the trapezoid rule.
// work: three values for each node and m. A work-item touches only its own nodes.
// out: [set, m] of n_max diagonal terms, n_max couplings and the log of the norm.
kernel void orthonormalize(global const int *first_node, global const stored *rules,
                           global real *work, global stored *out, int n_max, int tabulated)
{
    local real shared[GROUP_SIZE];
    int item = get_local_id(0), set = get_group_id(0);
    int m = get_global_id(1), n_rows = get_global_size(1);
    int first = first_node[set], n_nodes = first_node[set + 1] - first;
    global real *rho = work + 3 * (first * n_rows + m * n_nodes);
    global real *current = rho + n_nodes, *previous = current + n_nodes;
    out += (set * n_rows + m) * (2 * n_max + 1);
    rules += tabulated ? 2 * first : (ENVELOPE_SIZE + 2) * set;
    real zero = from_int(0);

    // The polynomials are carried times the root of the weight, relative to its peak.
    real peak = from_int(INT_MIN);
    real step = tabulated ? from_int(1) : load(rules[ENVELOPE_SIZE + 1]);
    real half_log_step = halve(logarithm(step));
    for (int i = item; i < n_nodes; i += GROUP_SIZE) {
        real t, log_root_weight;
        if (tabulated) {
            t = load(rules[2 * i]);
            log_root_weight = halve(load(rules[2 * i + 1]));
        } else {
            t = add(load(rules[ENVELOPE_SIZE]), mul(step, from_int(i)));
            real fall = mul(envelope_depth(rules), inner_exponential(rules, t));
            log_root_weight = sub(add(t, half_log_step), fall);
        }
        real log_lowest = add(log_root_weight, mul(from_int(m), t));
        rho[i] = exponential(t);
        current[i] = log_lowest;
        if (less(peak, log_lowest)) peak = log_lowest;
    }
    peak = reduce(shared, peak, true);

    real square = zero;
    for (int i = item; i < n_nodes; i += GROUP_SIZE) {
        real lowest = exponential(sub(current[i], peak));
        current[i] = lowest;
        previous[i] = zero;
        square = add(square, mul(lowest, lowest));
    }
    real norm = root(reduce(shared, square, false));
    if (item == 0) out[2 * n_max] = store(sub(zero, add(peak, logarithm(norm))));

    for (int k = 0; k < n_max - m; k++) {
        real mean = zero, scale = inverse(norm);
        for (int i = item; i < n_nodes; i += GROUP_SIZE) {
            real value = mul(current[i], scale);
            current[i] = value;
            mean = add(mean, mul(rho[i], mul(value, value)));
        }
        mean = reduce(shared, mean, false);
        square = zero;
        for (int i = item; i < n_nodes; i += GROUP_SIZE) {
            real following = sub(mul(sub(mean, rho[i]), current[i]), mul(norm, previous[i]));
            previous[i] = current[i];
            current[i] = following;
            square = add(square, mul(following, following));
        }
        norm = root(reduce(shared, square, false));
        if (item == 0) {
            out[k] = store(mean);
            out[n_max + k] = store(norm);
        }
    }
    for (int k = n_max - m + item; k < n_max; k += GROUP_SIZE) {
        out[k] = store(zero);
        out[n_max + k] = store(from_int(1));
    }
}
