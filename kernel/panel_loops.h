/* Products of cell values with the entities' and the periods' columns. */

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
        for (idx t = 0; t < s.used; t += LANES)
            EACH(q, s.group) {
                vec row = V(rows + q * s.pitch + t);
                a[q] += row * V(one + t), b[q] += row * V(two + t);
            }
        EACH(q, s.group)
            if (q < s.real) {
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
            else if (period[c + left - 1] - period[c] < left)
                NAMED(store)(row + period[c], left, v);
            else
                EACH(i, LANES)
                    if (i < left) row[period[c + i]] = v[i];
        }
    }
}

INLINE void NAMED(collect)(Layout l, Span s, const double *row, double *values) {
    for (int q = 0; q < s.real; q++, row += s.pitch) {
        idx begin = l.starts[s.first + q], count = l.starts[s.first + q + 1] - begin;
        const int32_t *period = l.period + begin;
        if (s.group == 1 || !count) memcpy(values + begin, row, count * sizeof *row);
        else if (period[count - 1] - period[0] < count)
            memcpy(values + begin, row + period[0], count * sizeof *row);
        else
            for (idx c = 0; c < count; c++) values[begin + c] = row[period[c]];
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
        for (idx t = 0; t < out.size[2]; t++)
            AT(out, k, j, t) += columns[j * padded(out.size[2]) + t];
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
    if (l.sparse)                                                                                  \
        for (idx first = 0; first < l.n_entities; first++) {                                       \
            Span s = NAMED(span)(l, first, 1);                                                     \
            __VA_ARGS__                                                                            \
        }                                                                                          \
    else                                                                                           \
        for (idx first = 0; first < l.n_entities; first += GROUP) {                                \
            Span s = NAMED(span)(l, first, GROUP);                                                 \
            __VA_ARGS__                                                                            \
        }
#define COLUMNS(width, by, k) NAMED(columns)(&scratch, l.n_periods, width, by, k)

/* ---- The operations; module.c says what each computes. ---- */

static TARGET void NAMED(expand)(Layout l, Array left, Array right, double *cells,
                                 double *scratch) {
    idx width = left.size[1];
    double *rows = COLUMNS(GROUP, NULL, 0), *columns = COLUMNS(width, &right, 0);
    FOR_SPANS(l, s, {
        NAMED(combine)(s, rows, NAMED(met)(l, s, columns, width, scratch), width, left, 0, 0);
        NAMED(collect)(l, s, rows, cells);
    });
}

static TARGET void NAMED(sums)(Layout l, Array values, const double *scale, Array by_period,
                               Array by_entity, Array left, Array right, double *scratch) {
    idx a = by_period.size[1], b = by_entity.size[1];
    double *rows = COLUMNS(GROUP, NULL, 0), *design = COLUMNS(a, &by_period, 0);
    for (idx k = 0; k < values.size[1]; k++) {
        double *totals = COLUMNS(b, NULL, 0);
        FOR_SPANS(l, s, {
            NAMED(spread)(l, s, &AT(values, 0, k, 0), scale, rows);
            NAMED(dots)(s, rows, NAMED(met)(l, s, design, a, scratch), a, left, k);
            NAMED(add_by_period)(l, s, rows, totals, b, by_entity, 0);
        });
        NAMED(put)(scratch = totals, right, k);
    }
}

/* With few columns, all of a period's fit in one vector, and a sparse panel needs no gathering. */
INLINE void NAMED(narrow_pull)(Layout l, const double *weights, const double *scores, idx rank,
                               int to_periods, Array entities, Array periods, Array moves,
                               Array pulled, idx k, double *scratch) {
    quad *design = (quad *)scratch, *other = design + l.n_periods, penalised;
    EACH(j, 4) penalised[j] = j < rank;
    scores = rank ? scores : weights;
    for (idx t = 0; t < l.n_periods; t++)
        EACH(j, 4) {
            design[t][j] = j < periods.size[1] ? AT(periods, 0, j, t) : 0;
            other[t][j] = !to_periods && j < moves.size[1] ? AT(moves, k, j, t) : 0;
        }
    for (idx i = 0; i < l.n_entities; i++) {
        quad own, move, sum = {0}, scored = {0};
        EACH(j, 4) {
            own[j] = j < entities.size[1] ? AT(entities, 0, j, i) : 0;
            move[j] = to_periods && j < moves.size[1] ? AT(moves, k, j, i) : 0;
        }
        for (idx c = l.starts[i], end = l.starts[i + 1]; c < end; c++) {
            idx t = l.period[c];
            quad terms = to_periods ? move * design[t] : own * other[t];
            double change = weights[c] * ((terms[0] + terms[2]) + (terms[1] + terms[3]));
            if (to_periods) other[t] += change * own + scores[c] * (penalised * move);
            else sum += change * design[t], scored += scores[c] * other[t];
        }
        sum += penalised * scored;
        EACH(j, 4)
            if (!to_periods && j < pulled.size[1]) AT(pulled, k, j, i) += sum[j];
    }
    for (idx j = 0; to_periods && j < pulled.size[1]; j++)
        for (idx t = 0; t < l.n_periods; t++) AT(pulled, k, j, t) += other[t][j];
}

static TARGET void NAMED(pull)(Layout l, const double *weights, const double *scores, idx rank,
                               int to_periods, Array entities, Array periods, Array moves,
                               Array pulled, double *scratch) {
    idx a = periods.size[1], b = entities.size[1];
    if (l.sparse && a <= 4 && b <= 4) {
        for (idx k = 0; k < moves.size[0]; k++)
            if (to_periods)
                NAMED(narrow_pull)(l, weights, scores, rank, 1, entities, periods, moves, pulled, k,
                                   scratch);
            else
                NAMED(narrow_pull)(l, weights, scores, rank, 0, entities, periods, moves, pulled, k,
                                   scratch);
        return;
    }
    double *rows = COLUMNS(GROUP, NULL, 0), *design = COLUMNS(a, &periods, 0);
    for (idx k = 0; k < moves.size[0]; k++) {
        double *own = COLUMNS(b, to_periods ? NULL : &moves, k);
        if (to_periods) {
            FOR_SPANS(l, s, {
                NAMED(spread)(l, s, weights, NULL, rows);
                NAMED(combine)(s, rows, NAMED(met)(l, s, design, a, scratch), a, moves, k, 1);
                NAMED(add_by_period)(l, s, rows, own, b, entities, 0);
                if (rank) NAMED(spread)(l, s, scores, NULL, rows);
                NAMED(add_by_period)(l, s, rows, own, rank, moves, k);
            });
            NAMED(put)(own, pulled, k);
        } else {
            FOR_SPANS(l, s, {
                const double *move = NAMED(met)(l, s, own, b, scratch);
                if (rank) NAMED(spread)(l, s, scores, NULL, rows);
                NAMED(dots)(s, rows, move, rank, pulled, k);
                NAMED(spread)(l, s, weights, NULL, rows);
                NAMED(combine)(s, rows, move, b, entities, 0, 1);
                NAMED(dots)(s, rows, NAMED(met)(l, s, design, a, scratch), a, pulled, k);
            });
        }
        scratch = own;
    }
}
