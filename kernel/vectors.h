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
