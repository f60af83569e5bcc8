/* Vectors of LANES numbers, in GCC's and Clang's notation. */

#define vec NAMED(vec)
#define bits NAMED(bits)
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define V(pointer) (*(vec *)(pointer))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(q, n) _Pragma("GCC unroll 16") for (int q = 0; q < (n); q++)
#define ABS(v) ((vec)((bits)(v) & INT64_MAX))
#define WHERE(test, a, b) ((vec)(((test) & (bits)(a)) | (~(test) & (bits)(b))))

/* Run the statements for each Place in `length` numbers. AVX-512 has registers for two vectors. */
#define DEPTH (LANES == 8 ? 2 : 1)
#define FOR_PLACES(length, p, ...)                                                                 \
    {                                                                                              \
        idx t = 0;                                                                                 \
        for (; t + DEPTH * LANES <= (length); t += DEPTH * LANES) {                                \
            Place p = {t, LANES, DEPTH};                                                           \
            __VA_ARGS__                                                                            \
        }                                                                                          \
        for (; t < (length); t += LANES) {                                                         \
            Place p = {t, MIN(LANES, (length) - t), 1};                                            \
            __VA_ARGS__                                                                            \
        }                                                                                          \
    }

/* A vector's sum, and loads and stores that touch only the first `left` numbers. */
#if LANES == 8
#define FIRST_8(left) ((left) >= 8 ? 0xff : (1 << (left)) - 1)
INLINE double total_8(vec v) { return _mm512_reduce_add_pd(v); }
INLINE vec load_8(const double *from, idx left) {
    return _mm512_maskz_loadu_pd(FIRST_8(left), from);
}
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

/* Move the next numbers of an array to, or from, the lanes whose bits are set in `mask`. */
INLINE vec NAMED(spread)(double **from, unsigned mask) {
#if LANES == 8
    vec v = _mm512_maskz_expandloadu_pd(mask, *from);
    *from += __builtin_popcount(mask);
#else
    vec v = {0};
    if (mask == (1 << LANES) - 1) v = V(*from), *from += LANES;
    else if (mask) EACH(i, LANES) v[i] = mask >> i & 1 ? *(*from)++ : 0;
#endif
    return v;
}

INLINE void NAMED(collect)(double **to, unsigned mask, vec v) {
#if LANES == 8
    store_8(*to, __builtin_popcount(mask), _mm512_maskz_compress_pd(mask, v));
    *to += __builtin_popcount(mask);
#else
    if (mask == (1 << LANES) - 1) V(*to) = v, *to += LANES;
    else EACH(i, LANES) if (mask >> i & 1) *(*to)++ = v[i];
#endif
}
