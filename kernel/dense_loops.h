/* Products of regressors, of each label's block, and with a matrix of singles. */

static TARGET void NAMED(add_slopes)(Array slopes, Array x, double *index) {
    FOR_PLACES(x.size[2], p, EACH(h, p.depth) {
        idx c = p.t + h * LANES;
        vec sum = NAMED(load)(index + c, p.left);
        for (idx j = 0; j < x.size[1]; j++)
            sum += AT(slopes, 0, 0, j) * NAMED(load)(&AT(x, 0, j, 0) + c, p.left);
        NAMED(store)(index + c, p.left, sum);
    })
}

/* The products of rows i, i + 1, ... with rows j, j + 1, ..., where the row after x holds ones. */
INLINE void NAMED(gram_tile)(Array x, const double *score, const double *weights, idx start, idx i,
                             idx j, int diagonal, const double *ones, Array out) {
    idx k = x.size[1] + 1;
    const double *left[GROUP], *right[GROUP];
    vec sum[GROUP][GROUP], slope[GROUP];
    EACH(a, GROUP) {
        left[a] = i + a < k - 1 ? &AT(x, 0, i + a, start) : ones;
        right[a] = j + a < k - 1 ? &AT(x, 0, j + a, start) : ones;
        slope[a] = (vec){0};
        EACH(b, GROUP) sum[a][b] = (vec){0};
    }
    FOR_PLACES(MIN(CHUNK, x.size[2] - start), p, EACH(h, p.depth) {
        idx c = p.t + h * LANES;
        vec w = NAMED(load)(weights + start + c, p.left), other[GROUP];
        EACH(b, GROUP) other[b] = NAMED(load)(right[b] + c, p.left);
        EACH(a, GROUP) {
            vec weighted = w * (diagonal ? other[a] : NAMED(load)(left[a] + c, p.left));
            EACH(b, GROUP)
                if (!diagonal || b <= a) sum[a][b] += weighted * other[b];
            if (diagonal) slope[a] += NAMED(load)(score + start + c, p.left) * other[a];
        }
    })
    EACH(a, GROUP)
        if (i + a < k) {
            if (diagonal) AT(out, 0, k, i + a) += NAMED(total)(slope[a]);
            EACH(b, GROUP)
                if (!diagonal || b <= a) AT(out, 0, i + a, j + b) += NAMED(total)(sum[a][b]);
        }
}

static TARGET void NAMED(gram)(Array x, const double *score, const double *weights, Array out) {
    idx k = x.size[1] + 1;
    double ones[CHUNK];
    for (idx c = 0; c < CHUNK; c++) ones[c] = 1;
    for (idx start = 0; start < x.size[2]; start += CHUNK)
        for (idx i = 0; i < k; i += GROUP) {
            for (idx j = 0; j < i; j += GROUP)
                NAMED(gram_tile)(x, score, weights, start, i, j, 0, ones, out);
            NAMED(gram_tile)(x, score, weights, start, i, i, 1, ones, out);
        }
    for (idx i = 0; i < k; i++)
        for (idx j = 0; j < i; j++) AT(out, 0, j, i) = AT(out, 0, i, j);
}

/* product += sign blocks stack */
static TARGET void NAMED(apply)(double sign, Array blocks, Array stack, Array product) {
    for (idx k = 0; k < stack.size[0]; k++)
        for (idx a = 0; a < blocks.size[0]; a++)
            FOR_PLACES(blocks.size[2], p, EACH(h, p.depth) {
                idx i = p.t + h * LANES;
                double *out = &AT(product, k, a, 0) + i;
                vec sum = {0};
                for (idx b = 0; b < blocks.size[1]; b++)
                    sum += NAMED(load)(&AT(blocks, a, b, 0) + i, p.left) *
                           NAMED(load)(&AT(stack, k, b, 0) + i, p.left);
                NAMED(store)(out, p.left, NAMED(load)(out, p.left) + sign * sum);
            })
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
        for (idx t = 0; t < whole; t += 2 * LANES)
            EACH(q, GROUP) sum[q] += S(row[q] + t) * S(vector + t);
        EACH(q, GROUP) {
            dot[q] = 0;
            EACH(i, LANES) dot[q] += sum[q][i] + sum[q][i + LANES];
        }
        for (idx t = whole; t < width; t++)
            EACH(q, GROUP) dot[q] += row[q][t] * vector[t];
        EACH(q, GROUP)
            if (first + q >= n) dot[q] = 0;
        for (idx t = 0; t < whole; t += 2 * LANES) {
            singles v = S(total + t);
            EACH(q, GROUP) __builtin_prefetch(row[q] + GROUP * width + t, 0, 2);
            EACH(q, GROUP) v += dot[q] * S(row[q] + t);
            S(total + t) = v;
        }
        for (idx t = whole; t < width; t++)
            EACH(q, GROUP) total[t] += dot[q] * row[q][t];
    }
}
