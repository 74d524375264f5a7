/* Loops over nodes and edges. The physics is in the functions printed from UFL, which replace
   the marker below, with these sizes: STATES, UNKNOWNS, IONS, COMPARTMENTS, FACTORS,
   CONSTANTS, COEFFICIENTS, CONTROLS, TALLIES and OBSERVED. EXPANSION and COMBINATION apply a macro
   to each entry of the change of variables: its index, row, column and factor. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* glibc has these for several arguments at once, which lets a loop over nodes be vectorised. */
#if defined __x86_64__ && !defined __clang__ && __GLIBC__ == 2 && __GLIBC_MINOR__ >= 22
__attribute__((simd("notinbranch"))) double exp(double), log(double);
#endif

/* A steep sigmoid would overflow, and its derivative would be inf / inf. */
static inline double bounded_exp(double x) { return exp(x > 300 ? 300 : x); }

#define INLINE static inline __attribute__((always_inline))

/* PHYSICS */

#define CONCENTRATIONS (IONS * COMPARTMENTS)
#define BLOCK (UNKNOWNS * UNKNOWNS)
#define EACH(i, n) for (int64_t i = 0; i < (n); ++i)

#define UNROLLED _Pragma("GCC unroll 256")
#define INDEPENDENT _Pragma("GCC ivdep")
#define ONE(e, row, column, factor) + 1

typedef struct {
  double expansion[0 EXPANSION(ONE)], combination[0 COMBINATION(ONE)];
  double constants[CONSTANTS], controls[CONTROLS];
} Model;

/* From a local copy, the compiler can lift whatever depends on constants alone out of a loop. */
#define LOCAL_MODEL const Model copy = *model, *m = &copy

#define EXPANDING(e, factor) (factor ? m->expansion[e] * factors[factor] : m->expansion[e])

INLINE void change_of(const Model *m, const double *factors, const double *u,
                      double *restrict change) {
  double sums[STATES] = {0};
#define ADD(e, row, column, factor) sums[row] += EXPANDING(e, factor) * u[column];
  EXPANSION(ADD)
#undef ADD
  EACH(s, STATES) change[s] = sums[s];
}

/* For one unit of each unknown in turn. It writes only the pattern's entries. */
INLINE void each_change(const Model *m, const double *factors, double *restrict changes) {
#define SET(e, row, column, factor) changes[column * STATES + row] = EXPANDING(e, factor);
  EXPANSION(SET)
#undef SET
}

INLINE void combine(const Model *m, int64_t nodes, const double *balances,
                    double *restrict equations) {
  EACH(i, nodes) {
    double sums[UNKNOWNS] = {0};
#define ADD(e, row, column, factor) sums[row] += m->combination[e] * balances[i * STATES + column];
    COMBINATION(ADD)
#undef ADD
    EACH(r, UNKNOWNS) equations[i * UNKNOWNS + r] = sums[r];
  }
}

/* From d(balances)/d(state), stored by columns, to d(equations)/d(unknowns). */
static void transform(const Model *m, const double *factors, const double *derivative,
                      double *restrict block) {
  double by_state[STATES * UNKNOWNS];
  combine(m, STATES, derivative, by_state);
  EACH(r, UNKNOWNS) {
    double sums[UNKNOWNS] = {0};
#define ADD(e, row, column, factor) \
  sums[column] += EXPANDING(e, factor) * by_state[row * UNKNOWNS + r];
    EXPANSION(ADD)
#undef ADD
    EACH(c, UNKNOWNS) block[r * UNKNOWNS + c] = sums[c];
  }
}

/* The change is summed first, so that the start costs it only one rounding. */
void expand(const Model *restrict m, int64_t nodes, const double *start, const double *factors,
            const double *u, double *restrict state) {
  EACH(i, nodes) {
    double change[STATES];
    change_of(m, factors + i * FACTORS, u + i * UNKNOWNS, change);
    EACH(s, STATES) state[i * STATES + s] = start[i * STATES + s] + change[s];
  }
}

/* Integrals over the owned nodes, for when the residual itself is not needed. */
void tally(const Model *model, int64_t owned, const double *state, const double *coefficients,
           const double *volume, double *restrict tallies) {
  LOCAL_MODEL;
  memset(tallies, 0, TALLIES * sizeof(double));
  EACH(i, owned) {
    double here[TALLIES];
    tallied(state + i * STATES, coefficients + i * COEFFICIENTS, m->constants, m->controls, here);
    EACH(t, TALLIES) tallies[t] += volume[i] * here[t];
  }
}

/* `point` and `balances` are work space. */
void residual(const Model *model, int64_t nodes, const double *state,
              const double *factors, const double *coefficients,
              const double *u_rate, int64_t mass_size, const int32_t *mass_ends,
              const double *mass, int64_t edges, const int32_t *ends, const double *weights,
              const int64_t *stencil_starts, const int32_t *stencil_nodes,
              const double *stencil_weights, double *restrict point, double *restrict balances,
              double *restrict equations) {
  LOCAL_MODEL;
  double *rate = balances;
  EACH(i, nodes) change_of(m, factors + i * FACTORS, u_rate + i * UNKNOWNS, rate + i * STATES);
  INDEPENDENT EACH(i, nodes)
    at_a_point(state + i * STATES, rate + i * STATES, coefficients + i * COEFFICIENTS,
               m->constants, m->controls, point + i * STATES);
  memset(balances, 0, nodes * STATES * sizeof(double));
  EACH(e, mass_size) {
    const int64_t i = mass_ends[2 * e], j = mass_ends[2 * e + 1];
    EACH(s, STATES) balances[i * STATES + s] += mass[e] * point[j * STATES + s];
  }
  EACH(e, edges) {
    const int64_t i = ends[2 * e], j = ends[2 * e + 1];
    double carried[CONCENTRATIONS] = {0}, step[STATES], flux[CONCENTRATIONS + 1];
    for (int64_t k = stencil_starts[e]; k < stencil_starts[e + 1]; ++k) {
      const double *c = state + (int64_t)stencil_nodes[k] * STATES;
      EACH(n, COMPARTMENTS) EACH(ion, IONS)
        carried[n * IONS + ion] += stencil_weights[k * COMPARTMENTS + n] * c[n * IONS + ion];
    }
    EACH(s, STATES) step[s] = state[j * STATES + s] - state[i * STATES + s];
    along_an_edge(weights + e * COMPARTMENTS, carried, step, m->constants, flux);
    EACH(s, CONCENTRATIONS) balances[i * STATES + s] += flux[s];
    EACH(s, CONCENTRATIONS) balances[j * STATES + s] -= flux[s];
  }
  combine(m, nodes, balances, equations);
}

/* Each node's derivatives with respect to the unknowns and to their rates. */
void point_blocks(const Model *m, int64_t nodes, const double *state, const double *factors,
                  const double *coefficients, double *reaction, double *storage) {
  const double rate[STATES] = {0};
  double by_state[STATES * STATES] = {0}, by_rate[STATES * STATES] = {0};
  EACH(i, nodes) {
    point_derivatives(state + i * STATES, rate, coefficients + i * COEFFICIENTS, m->constants,
                      m->controls, by_state, by_rate);
    transform(m, factors + i * FACTORS, by_state, reaction + i * BLOCK);
    transform(m, factors + i * FACTORS, by_rate, storage + i * BLOCK);
  }
}

/* The mean of an edge's ends stands for its stencil. On intervals and uniform boxes it is. */
static inline void between(const double *a, const double *b, const double *weights, double slope,
                           double *carried, double *step) {
  EACH(s, CONCENTRATIONS) carried[s] = weights[s / IONS] * (a[s] + b[s]) / 2;
  EACH(s, STATES) step[s] = slope * (b[s] - a[s]);
}

/* A 2 x 2 matrix of blocks for each edge. A held equation keeps only its diagonal. */
void edge_blocks(const Model *model, int64_t edges, const int32_t *ends, const double *weights,
                 const double *state, const double *factors, const uint8_t *held,
                 int64_t with_gradients, double *restrict matrices) {
  LOCAL_MODEL;
  const double none[STATES] = {0};
  double changes[UNKNOWNS * STATES] = {0}, fluxes[UNKNOWNS * STATES] = {0}, columns[BLOCK];
  EACH(e, edges) {
    const int64_t node[2] = {ends[2 * e], ends[2 * e + 1]};
    const double *w = weights + e * COMPARTMENTS;
    double carried[CONCENTRATIONS], step[STATES];
    between(state + node[0] * STATES, state + node[1] * STATES, w, with_gradients, carried, step);
    EACH(to, 2) {
      each_change(m, factors + node[to] * FACTORS, changes);
      EACH(c, UNKNOWNS) {
        double d_carried[CONCENTRATIONS], d_step[STATES];
        between(none, changes + c * STATES, w, to ? 1 : -1, d_carried, d_step);
        edge_change(w, carried, step, m->constants, d_carried, d_step, fluxes + c * STATES);
      }
      combine(m, UNKNOWNS, fluxes, columns);
      EACH(from, 2) EACH(r, UNKNOWNS) {
        double *row = matrices + e * 4 * BLOCK + ((from * UNKNOWNS + r) * 2 + to) * UNKNOWNS;
        EACH(c, UNKNOWNS) row[c] = from ? -columns[c * UNKNOWNS + r] : columns[c * UNKNOWNS + r];
        if (held[node[from] * UNKNOWNS + r]) EACH(c, UNKNOWNS) row[c] *= from == to && c == r;
      }
    }
  }
}

/* y = J x, with no matrix. `change` and `balances` are work space. */
void product(const Model *model, int64_t nodes, const double *state, const double *factors,
             const double *reaction, const double *storage, const double *shift,
             int64_t mass_size, const int32_t *mass_ends, const double *mass,
             int64_t edges, const int32_t *ends,
             const double *weights, const double *x, double *restrict change,
             double *restrict balances, double *restrict y) {
  LOCAL_MODEL;
  memset(balances, 0, nodes * STATES * sizeof(double));
  EACH(i, nodes) change_of(m, factors + i * FACTORS, x + i * UNKNOWNS, change + i * STATES);
  EACH(e, edges) {
    const int64_t i = ends[2 * e] * (int64_t)STATES, j = ends[2 * e + 1] * (int64_t)STATES;
    const double *w = weights + e * COMPARTMENTS;
    double carried[CONCENTRATIONS], step[STATES], flux[CONCENTRATIONS];
    double d_carried[CONCENTRATIONS], d_step[STATES];
    between(state + i, state + j, w, 1, carried, step);
    between(change + i, change + j, w, 1, d_carried, d_step);
    edge_change(w, carried, step, m->constants, d_carried, d_step, flux);
    EACH(s, CONCENTRATIONS) balances[i + s] += flux[s];
    EACH(s, CONCENTRATIONS) balances[j + s] -= flux[s];
  }
  combine(m, nodes, balances, y);
  EACH(i, nodes) EACH(r, UNKNOWNS) {
    const int64_t row = i * BLOCK + r * UNKNOWNS;
    double sum = 0;
    EACH(c, UNKNOWNS) sum += (reaction[row + c] + *shift * storage[row + c]) * x[i * UNKNOWNS + c];
    change[i * UNKNOWNS + r] = sum;
  }
  EACH(e, mass_size) {
    const int64_t i = mass_ends[2 * e], j = mass_ends[2 * e + 1];
    EACH(r, UNKNOWNS) y[i * UNKNOWNS + r] += mass[e] * change[j * UNKNOWNS + r];
  }
}

/* For several times: out[quantity][time][node], the state and then the observed quantities; and
   the rise of v_E along each of the first `edges` edges. `state` is work space. */
void observe(const Model *model, int64_t times, int64_t nodes, const double *controls,
             const double *start, const double *factors, const double *coefficients,
             const double *u, int64_t edges, const int32_t *ends, const double *weights,
             double *state, double *restrict out, double *restrict rises) {
  LOCAL_MODEL;
  EACH(t, times) {
    expand(m, nodes, start, factors, u + t * nodes * UNKNOWNS, state);
    double now[CONTROLS];
    EACH(c, CONTROLS) now[c] = controls[t * CONTROLS + c];
    INDEPENDENT EACH(i, nodes) {
      double values[STATES + OBSERVED];
      UNROLLED EACH(s, STATES) values[s] = state[i * STATES + s];
      observed(values, coefficients + i * COEFFICIENTS, m->constants, now, values + STATES);
      UNROLLED EACH(q, STATES + OBSERVED) out[(q * times + t) * nodes + i] = values[q];
    }
    EACH(e, edges) {
      const double *w = weights + e * COMPARTMENTS;
      double carried[CONCENTRATIONS], step[STATES], flux[CONCENTRATIONS + 1];
      between(state + ends[2 * e] * STATES, state + ends[2 * e + 1] * STATES, w, 1, carried, step);
      along_an_edge(w, carried, step, m->constants, flux);
      rises[t * edges + e] = flux[CONCENTRATIONS];
    }
  }
}
