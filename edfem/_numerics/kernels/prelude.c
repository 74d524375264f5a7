/* What the functions printed from UFL need. The macros that size it are printed too (printing.py).
   EXPANSION and COMBINATION apply a macro to each entry of the change of variables: its index, row,
   column and factor. */

#include <math.h>
#include <string.h>

/* glibc has these for several arguments at once, which lets a loop over nodes be vectorised. */
#if defined __x86_64__ && !defined __clang__ && __GLIBC__ == 2 && __GLIBC_MINOR__ >= 22
__attribute__((simd("notinbranch"))) double exp(double), log(double), sin(double), cos(double),
    pow(double, double);
/* The widest vectors that the CPU has are chosen when the library is loaded. One version of each
   loop compiles faster, which the tests ask for. */
#ifdef ONE_VERSION
#define WIDEST
#elif LANES == 8
#define WIDEST __attribute__((target_clones("avx512f", "default")))
#else
#define WIDEST __attribute__((target_clones("avx2", "default")))
#endif
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#else
#define WIDEST
#define HAS_AVX512 0
#endif

/* A steep sigmoid would overflow, and its derivative would be inf / inf. */
static inline double bounded_exp(double x) { return exp(x > 300 ? 300 : x); }

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) for (int64_t i = 0; i < (n); ++i)
#define UNROLLED _Pragma("GCC unroll 256")
#if UNKNOWNS <= 16 /* beyond that, the code would grow faster than the speed */
#define UNROLLED_IF_FEW UNROLLED
#else
#define UNROLLED_IF_FEW
#endif
#define INDEPENDENT _Pragma("GCC ivdep")
#define BLOCK (UNKNOWNS * UNKNOWNS)
#define ONE(...) + 1

typedef struct {
  double expansion[0 EXPANSION(ONE)], combination[0 COMBINATION(ONE)], constants[CONSTANTS];
  double controls[CONTROLS];
  const double *coefficients[COEFFICIENTS];
  const double *slopes, *elapsed; /* of the controls, and each lane's time; see nodes.c */
} Model;

#ifdef LANES
#define STRIDE LANES
#define CONTROL(c) (m->controls[c] + m->slopes[c] * m->elapsed[i])
#else
#define STRIDE 1
#define CONTROL(c) m->controls[c]
#endif

/* What a flux sees of the quantities along an edge: CARRYING lists the pairs of a medium and a
   quantity that are carried. */
typedef struct {
  double carried[0 CARRYING(ONE)], step[QUANTITIES], middle[QUANTITIES];
} Edge;

/* From a local copy, the compiler can lift whatever depends on constants alone out of a loop. */
#define LOCAL_MODEL                                                                     \
  Model model, *m = &model;                                                             \
  memcpy(m, values->fixed, sizeof m->expansion + sizeof m->combination + sizeof m->constants); \
  memcpy(m->controls, values->controls, sizeof m->controls);                            \
  memcpy(m->coefficients, values->coefficients, sizeof m->coefficients)

#define EXPANDING(e, factor) (factor ? m->expansion[e] * factors[factor] : m->expansion[e])

/* How the fields change with the unknowns. */
INLINE void change_of(const Model *m, const double *factors, const double *u,
                      double *restrict change) {
  double sums[FIELDS] = {0};
#define ADD(e, row, column, factor) sums[row] += EXPANDING(e, factor) * u[column];
  EXPANSION(ADD)
#undef ADD
  EACH(s, FIELDS) change[s] = sums[s];
}

/* From laws to equations, for several nodes or columns. */
INLINE void combine(const Model *m, int64_t count, const double *balances,
                    double *restrict equations) {
  EACH(i, count) {
    double sums[UNKNOWNS] = {0};
#define ADD(e, row, column, factor) sums[row] += m->combination[e] * balances[i * FIELDS + column];
    COMBINATION(ADD)
#undef ADD
    EACH(r, UNKNOWNS) equations[i * UNKNOWNS + r] = sums[r];
  }
}

/* From d(laws)/d(fields) to d(equations)/d(unknowns), for doubles or for lanes
   of them. BY_UNKNOWN and BY_EQUATION list the products that are not always zero. */
#define TO_UNKNOWN(e, factor, from, to) \
  between[to] += m->expansion[e] * (factor ? factors[factor] * by_field[from] : by_field[from]);
#define TO_EQUATION(e, from, to) block[to] += m->combination[e] * between[from];
#define TRANSFORM(Type)                     \
  Type between[BETWEEN] = {};               \
  memset(block, 0, BLOCK * sizeof(Type));   \
  BY_UNKNOWN(TO_UNKNOWN) BY_EQUATION(TO_EQUATION)

/* A "quantity" is a value at the nodes that a flux carries or takes the gradient of. Most are
   fields. DEPENDENCE lists which fields each one depends on, and where its slope is kept (-1 if it
   is the field itself). FLOWING lists the laws that have a flux. */

#define AROUND (QUANTITIES + FACTORS + SLOPES) /* a row of Linearisation.values */

/* Here the mean of an edge's ends stands for its stencil, as on intervals and uniform boxes. */
INLINE void between(const double *a, const double *b, const double *weights, double slope,
                    Edge *restrict edge) {
  EACH(s, QUANTITIES) edge->step[s] = slope * (b[s] - a[s]);
  EACH(s, QUANTITIES) edge->middle[s] = (a[s] + b[s]) / 2;
#define SET(c, medium, quantity) edge->carried[c] = weights[medium] * edge->middle[quantity];
  CARRYING(SET)
#undef SET
}

INLINE void exchange(double *balances, int64_t i, int64_t j, const double *flux) {
#define ADD(s) balances[i * FIELDS + s] += flux[s];
#define TAKE(s) balances[j * FIELDS + s] -= flux[s];
  FLOWING(ADD) FLOWING(TAKE)
#undef ADD
#undef TAKE
}
