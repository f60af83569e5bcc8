/* The costly parts of the logit and the mixed logit. */

/* exp x for x up to 700, as 2^k exp r with |r| ≤ ½ log 2 and a Taylor series; 0 below −700. */
INLINE vec NAMED(exp)(vec x) {
    const double rounding = 0x1.8p52, log2_high = 0x1.62e42fee00000p-1,
                 log2_low = 0x1.a39ef35793c76p-33;
    vec shifted = x * 0x1.71547652b82fep0 + rounding, k = shifted - rounding;
    vec r = x - k * log2_high - k * log2_low, r2 = r * r, r4 = r2 * r2;
    vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    vec sum = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    vec power = (vec)((((bits)shifted + 1023) & 2047) << 52);
    return WHERE(x < -700, (vec){0}, sum * power);
}

/* The loss is the logarithm of a product, whose powers of two are counted before it overflows. */
static TARGET double NAMED(logit)(idx n, const double *y, const double *z, double *score,
                                  double *curvature) {
    const vec zero = {0}, largest = zero + 40; /* beyond it the loss is linear */
    const idx batch = 16 * LANES;              /* this many odds multiply without overflow */
    const int64_t exponent = (int64_t)2047 << 52, one = (int64_t)1023 << 52;
    vec excess = zero, product = zero + 1;
    bits lane, twos = {0};
    EACH(q, LANES) lane[q] = q;
    for (idx start = 0; start < n; start += batch) {
        FOR_PLACES(MIN(batch, n - start), p, EACH(h, p.depth) {
            idx c = start + p.t + h * LANES;
            vec sign = 1 - 2 * NAMED(load)(y + c, p.left);
            vec against = sign * NAMED(load)(z + c, p.left);
            if (p.left < LANES) against = WHERE(lane < (int64_t)p.left, against, zero - 1000);
            vec odds = NAMED(exp)(WHERE(against > largest, largest, against));
            vec hit = 1 / (1 + odds), miss = odds * hit;
            excess += WHERE(against > largest, against - largest, zero), product *= 1 + odds;
            NAMED(store)(score + c, p.left, sign * miss);
            NAMED(store)(curvature + c, p.left, miss * hit);
        })
        excess += 0 * product; /* keeps a NaN */
        twos += ((bits)product - one) >> 52;
        product = (vec)(((bits)product & ~exponent) | one);
    }
    EACH(q, LANES) excess[q] += log(product[q]) + twos[q] * M_LN2;
    return NAMED(total)(excess);
}

static TARGET void NAMED(heat)(Array table, const int64_t *node, const double *dz, const double *dv,
                               Array series) {
    for (idx c = 0, n = series.size[2]; c < n; c += LANES) {
        vec z = NAMED(load)(dz + c, n - c), v = NAMED(load)(dv + c, n - c), heat[TERMS];
        heat[0] = (vec){0} + 1, heat[1] = z;
        EACH(j, TERMS - 2) heat[j + 2] = (z * heat[j + 1] + v * heat[j]) * (1. / (j + 2));
        for (idx q = 0; q < MIN(LANES, n - c); q++)
            for (int k = 0; k < ORDERS; k += LANES) {
                const double *stored = &AT(table, 0, node[c + q], k);
                vec sum = {0};
                EACH(j, TERMS) sum += heat[j][q] * NAMED(load)(stored + j, ORDERS - k);
                EACH(i, LANES)
                    if (k + i < ORDERS) AT(series, 0, k + i, c + q) = sum[i];
            }
    }
}
