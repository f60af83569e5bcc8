/* Products of regressors, of each label's block, and with a matrix of singles. */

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
                const double *restrict entry = &AT(blocks, a, b, 0), *restrict v =
                                                                         &AT(stack, k, b, 0);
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
            EACH(q, GROUP) v += dot[q] * S(row[q] + t);
            S(total + t) = v;
        }
        for (idx t = whole; t < width; t++)
            EACH(q, GROUP) total[t] += dot[q] * row[q][t];
    }
}
