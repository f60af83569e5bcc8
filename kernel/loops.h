/* The loops, written once on vectors of LANES numbers and compiled for each instruction set.
 * The includer defines LANES, TARGET and NAMED. */

#define vec NAMED(vec)
#define bits NAMED(bits)
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define V(pointer) (*(vec *)(pointer))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(q, n) _Pragma("GCC unroll 16") for (int q = 0; q < (n); q++)
#define ABS(v) ((vec)((bits)(v) & INT64_MAX))
#define WHERE(test, a, b) ((vec)(((test) & (bits)(a)) | (~(test) & (bits)(b))))

/* A vector's sum, and loads and stores that touch only the first `left` numbers. */
#if LANES == 8
#define FIRST_8(left) ((left) >= 8 ? 0xff : (1 << (left)) - 1)
INLINE double total_8(vec v) { return _mm512_reduce_add_pd(v); }
INLINE vec load_8(const double *from, idx left) { return _mm512_maskz_loadu_pd(FIRST_8(left), from); }
INLINE void store_8(double *to, idx left, vec v) { _mm512_mask_storeu_pd(to, FIRST_8(left), v); }
#elif LANES == 4
#define FIRST_4(left) (__m256i)((bits){0, 1, 2, 3} < (int64_t)(left))
INLINE double total_4(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
INLINE vec load_4(const double *from, idx left) {
    if (left >= 4) return V(from);
    return _mm256_maskload_pd(from, FIRST_4(left));
}
INLINE void store_4(double *to, idx left, vec v) {
    if (left >= 4) V(to) = v;
    else _mm256_maskstore_pd(to, FIRST_4(left), v);
}
#else
INLINE double total_2(vec v) { return v[0] + v[1]; }
INLINE vec load_2(const double *from, idx left) { return (vec){from[0], left > 1 ? from[1] : 0}; }
INLINE void store_2(double *to, idx left, vec v) {
    to[0] = v[0];
    if (left > 1) to[1] = v[1];
}
#endif

/* ---- Products of `group` rows with some columns. Both are `used` long and `pitch` apart. ---- */

typedef struct {
    idx first, real, used, pitch; /* `real` entities, from `first` on, fill the group */
    int group;
} NAMED(Span);
#define Span NAMED(Span)

/* out[k, j, entity] += row · column j */
INLINE void NAMED(dots)(Span s, const double *rows, const double *columns, idx width, Array out,
                        idx k) {
    for (idx j = 0; j < width; j += 2) {
        const double *one = columns + j * s.pitch, *two = j + 1 < width ? one + s.pitch : one;
        vec a[GROUP], b[GROUP];
        EACH(q, GROUP) a[q] = b[q] = (vec){0};
        for (idx t = 0; t < s.used; t += LANES) EACH(q, s.group) {
            vec row = V(rows + q * s.pitch + t);
            a[q] += row * V(one + t), b[q] += row * V(two + t);
        }
        EACH(q, s.group) if (q < s.real) {
            AT(out, k, j, s.first + q) += NAMED(total)(a[q]);
            if (j + 1 < width) AT(out, k, j + 1, s.first + q) += NAMED(total)(b[q]);
        }
    }
}

/* column j += Σ by[k, j, entity] row */
INLINE void NAMED(add_rows)(Span s, const double *rows, double *columns, idx width, Array by,
                            idx k) {
    for (idx j = 0; j < width; j++, columns += s.pitch) {
        double c[GROUP];
        EACH(q, s.group) c[q] = q < s.real ? AT(by, k, j, s.first + q) : 0;
        for (idx t = 0; t < s.used; t += LANES) {
            vec sum = V(columns + t);
            EACH(q, s.group) sum += c[q] * V(rows + q * s.pitch + t);
            V(columns + t) = sum;
        }
    }
}

/* row = Σ by[k, j, entity] column j, times what the row held if `scaled` */
INLINE void NAMED(combine)(Span s, double *rows, const double *columns, idx width, Array by, idx k,
                           int scaled) {
    double c[width + 1][GROUP];
    for (idx j = 0; j < width; j++)
        EACH(q, s.group) c[j][q] = q < s.real ? AT(by, k, j, s.first + q) : 0;
    for (idx t = 0; t < s.used; t += LANES) {
        vec sum[GROUP];
        EACH(q, GROUP) sum[q] = (vec){0};
        for (idx j = 0; j < width; j++)
            EACH(q, s.group) sum[q] += c[j][q] * V(columns + j * s.pitch + t);
        EACH(q, s.group) {
            double *row = rows + q * s.pitch + t;
            if (scaled) sum[q] *= V(row);
            V(row) = sum[q];
        }
    }
}

/* ---- Between cells and rows, and between the periods' arrays and columns. ---- */

INLINE Span NAMED(span)(Layout l, idx first, int group) {
    idx length = group == 1 ? l.starts[first + 1] - l.starts[first] : l.n_periods;
    idx used = (length + LANES - 1) / LANES * LANES;
    return (Span){first, MIN(group, l.n_entities - first), used, padded(l.n_periods), group};
}

INLINE void NAMED(spread)(Layout l, Span s, const double *values, const double *scale,
                          double *row) {
    for (int q = 0; q < s.group; q++, row += s.pitch) {
        idx begin = q < s.real ? l.starts[s.first + q] : 0;
        idx count = q < s.real ? l.starts[s.first + q + 1] - begin : 0;
        const int32_t *period = l.period + begin;
        int packed = s.group == 1 || count == l.n_periods;
        for (idx t = 0; !packed && t < s.used; t += LANES) V(row + t) = (vec){0};
        for (idx c = 0; c < count; c += LANES) {
            idx left = MIN(LANES, count - c);
            vec v = NAMED(load)(values + begin + c, left);
            if (scale) v *= NAMED(load)(scale + begin + c, left);
            if (packed) V(row + c) = v;
            else if (period[c + left - 1] - period[c] < left) NAMED(store)(row + period[c], left, v);
            else EACH(i, LANES) if (i < left) row[period[c + i]] = v[i];
        }
    }
}

INLINE void NAMED(collect)(Layout l, Span s, const double *row, double *values) {
    for (int q = 0; q < s.real; q++, row += s.pitch) {
        idx begin = l.starts[s.first + q], count = l.starts[s.first + q + 1] - begin;
        const int32_t *period = l.period + begin;
        if (s.group == 1 || !count) memcpy(values + begin, row, count * sizeof *row);
        else if (period[count - 1] - period[0] < count) memcpy(values + begin, row + period[0], count * sizeof *row);
        else for (idx c = 0; c < count; c++) values[begin + c] = row[period[c]];
    }
}

/* Take `width` columns from the scratch memory, filled from by[k] unless `by` is NULL. */
INLINE double *NAMED(columns)(double **scratch, idx length, idx width, const Array *by, idx k) {
    double *columns = *scratch;
    *scratch += width * padded(length);
    memset(columns, 0, width * padded(length) * sizeof *columns);
    for (idx j = 0; by && j < width; j++)
        for (idx t = 0; t < length; t++) columns[j * padded(length) + t] = AT(*by, k, j, t);
    return columns;
}

INLINE void NAMED(put)(const double *columns, Array out, idx k) {
    for (idx j = 0; j < out.size[1]; j++)
        for (idx t = 0; t < out.size[2]; t++) AT(out, k, j, t) += columns[j * padded(out.size[2]) + t];
}

/* Return the columns as the span's rows need them. */
INLINE const double *NAMED(met)(Layout l, Span s, const double *columns, idx width, double *own) {
    if (s.group > 1) return columns;
    const int32_t *period = l.period + l.starts[s.first];
    idx count = l.starts[s.first + 1] - l.starts[s.first];
    for (idx j = 0; j < width; j++)
        for (idx t = 0; t < s.used; t += LANES) {
            vec v;
            EACH(q, LANES) v[q] = columns[j * s.pitch + period[MIN(t + q, count - 1)]];
            V(own + j * s.pitch + t) = v;
        }
    return own;
}

INLINE void NAMED(add_by_period)(Layout l, Span s, const double *rows, double *columns, idx width,
                                 Array by, idx k) {
    if (s.group > 1) return NAMED(add_rows)(s, rows, columns, width, by, k);
    const int32_t *period = l.period + l.starts[s.first];
    idx count = l.starts[s.first + 1] - l.starts[s.first];
    for (idx j = 0; j < width; j++, columns += s.pitch) {
        double c = AT(by, k, j, s.first);
        for (idx t = 0; t < count; t++) columns[period[t]] += c * rows[t];
    }
}

/* Run the statement for each span, compiled apart for the two sizes of a group. */
#define FOR_SPANS(l, s, ...)                                                                       \
    if (l.sparse) for (idx first = 0; first < l.n_entities; first++) {                             \
        Span s = NAMED(span)(l, first, 1);                                                         \
        __VA_ARGS__                                                                                \
    } else for (idx first = 0; first < l.n_entities; first += GROUP) {                             \
        Span s = NAMED(span)(l, first, GROUP);                                                     \
        __VA_ARGS__                                                                                \
    }
#define COLUMNS(width, by, k) NAMED(columns)(&scratch, l.n_periods, width, by, k)

/* ---- The operations; module.c says what each computes. ---- */

static TARGET void NAMED(expand)(Layout l, Array left, Array right, double *cells, double *scratch) {
    idx width = left.size[1];
    double *rows = COLUMNS(GROUP, NULL, 0), *columns = COLUMNS(width, &right, 0);
    FOR_SPANS(l, s,
        NAMED(combine)(s, rows, NAMED(met)(l, s, columns, width, scratch), width, left, 0, 0);
        NAMED(collect)(l, s, rows, cells);
    )
}

static TARGET void NAMED(sums)(Layout l, Array values, const double *scale, Array by_period,
                               Array by_entity, Array left, Array right, double *scratch) {
    idx a = by_period.size[1], b = by_entity.size[1];
    double *rows = COLUMNS(GROUP, NULL, 0), *design = COLUMNS(a, &by_period, 0);
    for (idx k = 0; k < values.size[1]; k++) {
        double *totals = COLUMNS(b, NULL, 0);
        FOR_SPANS(l, s,
            NAMED(spread)(l, s, &AT(values, 0, k, 0), scale, rows);
            NAMED(dots)(s, rows, NAMED(met)(l, s, design, a, scratch), a, left, k);
            NAMED(add_by_period)(l, s, rows, totals, b, by_entity, 0);
        )
        NAMED(put)(scratch = totals, right, k);
    }
}

static TARGET void NAMED(pull)(Layout l, const double *weights, const double *scores, idx rank,
                               int to_periods, Array entities, Array periods, Array moves,
                               Array pulled, double *scratch) {
    idx a = periods.size[1], b = entities.size[1];
    double *rows = COLUMNS(GROUP, NULL, 0), *design = COLUMNS(a, &periods, 0);
    for (idx k = 0; k < moves.size[0]; k++) {
        double *own = COLUMNS(b, to_periods ? NULL : &moves, k);
        if (to_periods) {
            FOR_SPANS(l, s,
                NAMED(spread)(l, s, weights, NULL, rows);
                NAMED(combine)(s, rows, NAMED(met)(l, s, design, a, scratch), a, moves, k, 1);
                NAMED(add_by_period)(l, s, rows, own, b, entities, 0);
                if (rank) NAMED(spread)(l, s, scores, NULL, rows);
                NAMED(add_by_period)(l, s, rows, own, rank, moves, k);
            )
            NAMED(put)(own, pulled, k);
        } else {
            FOR_SPANS(l, s,
                const double *move = NAMED(met)(l, s, own, b, scratch);
                if (rank) NAMED(spread)(l, s, scores, NULL, rows);
                NAMED(dots)(s, rows, move, rank, pulled, k);
                NAMED(spread)(l, s, weights, NULL, rows);
                NAMED(combine)(s, rows, move, b, entities, 0, 1);
                NAMED(dots)(s, rows, NAMED(met)(l, s, design, a, scratch), a, pulled, k);
            )
        }
        scratch = own;
    }
}

static TARGET void NAMED(gram)(Array x, const double *weights, Array products, double *scratch) {
    idx p = x.size[1], n = x.size[2], pitch = CHUNK + MOST_LANES;
    double *rows = scratch, *columns = scratch + GROUP * pitch;
    for (idx start = 0; start < n; start += CHUNK) {
        idx length = MIN(CHUNK, n - start);
        for (idx first = 0; first < p; first += GROUP) {
            Span s = {first, MIN(GROUP, p - first), length, pitch, GROUP};
            for (int q = 0; q < GROUP; q++)
                for (idx t = 0; t < length; t += LANES) {
                    vec v = {0};
                    if (q < s.real) v = NAMED(load)(&AT(x, 0, first + q, start + t), length - t);
                    V(columns + (first + q) * pitch + t) = v;
                    V(rows + q * pitch + t) = v * NAMED(load)(weights + start + t, length - t);
                }
            NAMED(dots)(s, rows, columns, first + s.real, products, 0);
        }
    }
    for (idx i = 0; i < p; i++)
        for (idx j = 0; j < i; j++) AT(products, 0, i, j) = AT(products, 0, j, i);
}

static TARGET void NAMED(apply)(Array blocks, Array stack, Array product) {
    idx width = blocks.size[0], n = blocks.size[2];
    for (idx k = 0; k < stack.size[0]; k++)
        for (idx a = 0; a < width; a++) {
            double *restrict out = &AT(product, k, a, 0);
            memset(out, 0, n * sizeof *out);
            for (idx b = 0; b < width; b++) {
                const double *restrict entry = &AT(blocks, a, b, 0), *restrict v = &AT(stack, k, b, 0);
                for (idx i = 0; i < n; i++) out[i] += entry[i] * v[i];
            }
        }
}

static TARGET void NAMED(invert)(Array blocks, double jitter, Array inverse, double *scratch) {
    idx width = blocks.size[0], n = blocks.size[2];
    vec *work = (vec *)scratch, one = (vec){0} + 1;
    double least[width + 1];
    for (idx a = 0; a < width; a++) {
        vec sum = {0};
        for (idx i = 0; i < n; i += LANES) sum += ABS(NAMED(load)(&AT(blocks, a, a, i), n - i));
        least[a] = 1e-18 / n * NAMED(total)(sum) + 1e-150;
    }
    for (idx i = 0; i < n; i += LANES) {
        for (idx a = 0; a < width; a++) {
            for (idx b = 0; b < width; b++)
                work[a * width + b] = NAMED(load)(&AT(blocks, a, b, i), n - i);
            work[a * width + a] += jitter * ABS(work[a * width + a]) + least[a];
        }
        for (idx j = 0; j < width; j++) {
            vec *row = work + j * width, scale = 1 / row[j];
            row[j] = one;
            for (idx b = 0; b < width; b++) row[b] *= scale;
            for (vec *other = work; other < work + width * width; other += width) {
                if (other == row) continue;
                vec multiple = other[j];
                other[j] = (vec){0};
                for (idx b = 0; b < width; b++) other[b] -= multiple * row[b];
            }
        }
        for (idx a = 0; a < width; a++)
            for (idx b = 0; b < width; b++)
                NAMED(store)(&AT(inverse, a, b, i), n - i, work[a * width + b]);
    }
}

/* exp x for x up to 700, as 2^k exp r with |r| ≤ ½ log 2 and a Taylor series; 0 below −700. */
INLINE vec NAMED(exp)(vec x) {
    const double rounding = 0x1.8p52, log2_high = 0x1.62e42fee00000p-1, log2_low = 0x1.a39ef35793c76p-33;
    vec shifted = x * 0x1.71547652b82fep0 + rounding, k = shifted - rounding;
    vec r = x - k * log2_high - k * log2_low, r2 = r * r, r4 = r2 * r2;
    vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    vec sum = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    vec power = (vec)((((bits)shifted + 1023) & 2047) << 52);
    return WHERE(x < -700, (vec){0}, sum * power);
}

static TARGET double NAMED(logit)(idx n, const double *y, const double *z, double *score,
                                  double *curvature) {
    const vec zero = {0}, largest = zero + 40; /* beyond it the loss is linear */
    const idx batch = 16 * LANES;              /* this many odds multiply without overflow */
    double total = 0;
    bits lane;
    EACH(q, LANES) lane[q] = q;
    for (idx start = 0; start < n; start += batch) {
        vec excess = zero, product = zero + 1;
        for (idx c = start; c < MIN(n, start + batch); c += LANES) {
            vec sign = 1 - 2 * NAMED(load)(y + c, n - c), against = sign * NAMED(load)(z + c, n - c);
            against = WHERE(lane < (int64_t)(n - c), against, zero - 1000);
            vec capped = WHERE(against > largest, largest, against), odds = NAMED(exp)(capped);
            vec hit = 1 / (1 + odds), miss = odds * hit;
            excess += WHERE(against > largest, against - largest, zero), product *= 1 + odds;
            NAMED(store)(score + c, n - c, sign * miss);
            NAMED(store)(curvature + c, n - c, miss * hit);
        }
        EACH(q, LANES) excess[q] += log(product[q]);
        total += NAMED(total)(excess);
    }
    return total;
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
                EACH(i, LANES) if (k + i < ORDERS) AT(series, 0, k + i, c + q) = sum[i];
            }
    }
}

#define singles NAMED(singles)
typedef float singles __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
#define S(pointer) (*(singles *)(pointer))

static TARGET void NAMED(there_and_back)(idx n, idx width, const float *matrix, const float *vector,
                                         float *total) {
    idx whole = width - width % (2 * LANES);
    for (idx first = 0; first < n; first += GROUP) {
        const float *row[GROUP];
        singles sum[GROUP];
        float dot[GROUP];
        EACH(q, GROUP) row[q] = matrix + MIN(first + q, n - 1) * width, sum[q] = (singles){0};
        for (idx t = 0; t < whole; t += 2 * LANES) EACH(q, GROUP) sum[q] += S(row[q] + t) * S(vector + t);
        EACH(q, GROUP) {
            dot[q] = 0;
            EACH(i, LANES) dot[q] += sum[q][i] + sum[q][i + LANES];
        }
        for (idx t = whole; t < width; t++) EACH(q, GROUP) dot[q] += row[q][t] * vector[t];
        EACH(q, GROUP) if (first + q >= n) dot[q] = 0;
        for (idx t = 0; t < whole; t += 2 * LANES) {
            singles v = S(total + t);
            EACH(q, GROUP) v += dot[q] * S(row[q] + t);
            S(total + t) = v;
        }
        for (idx t = whole; t < width; t++) EACH(q, GROUP) total[t] += dot[q] * row[q][t];
    }
}

static const Loops NAMED(loops) = {NAMED(expand), NAMED(sums),   NAMED(pull), NAMED(gram),
                                   NAMED(apply),  NAMED(invert), NAMED(logit), NAMED(heat),
                                   NAMED(there_and_back)};

#undef LANES
#undef TARGET
#undef NAMED
