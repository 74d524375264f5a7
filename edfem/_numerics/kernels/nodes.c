/* Each node takes its own steps through one common step of the tissue, with

       mass * du/dt = sources(u, t) + forcing + bending * t

   where the last two terms stand for transport. The method is Rodas3 (Sandu et al. 1997): linearly
   implicit, stiffly accurate and of order 3. Several nodes are stepped at once, one in each lane of
   a vector, and a lane that has finished takes the next node.

   The unknowns are in three groups (Partition): FROZEN, then FOLLOWERS, then MOVED. */

#define FIRST_MOVED (FROZEN + FOLLOWERS)
#define MOVED (UNKNOWNS - FIRST_MOVED)
#define MOST_SETTLING 20
#define INSTANT 1e-12 /* of the span */
#define IN_LANE(array) ((const double *)(array) + l)
#define LANE(l) _Pragma("GCC unroll 1") INDEPENDENT EACH(l, LANES)

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef Lanes Matrix[UNKNOWNS][UNKNOWNS];

typedef struct {
  int64_t node[LANES], taken[LANES]; /* node is -1 in a lane that has nothing left to do */
  int64_t settling[LANES];           /* counts the attempts at what stores nothing; see settle */
  Lanes now, next, elapsed;          /* the time within the span, the next step, a stage's time */
  Lanes start[FIELDS], factors[FACTORS], coefficients[COEFFICIENTS], state[FIELDS];
  Lanes u[UNKNOWNS], mass[UNKNOWNS], active[UNKNOWNS], forcing[UNKNOWNS], bending[UNKNOWNS];
  Matrix jacobian, factorised, at_end; /* the last is the Jacobian at the end of a step */
} Batch;

INLINE int is_zero(const Lanes *v) {
  int any = 0;
  EACH(l, LANES) any |= (*v)[l] != 0;
  return !any;
}

INLINE void expand_lanes(const Model *m, Batch *b, const Lanes *u) {
  Lanes change[FIELDS] = {};
#define ADD(e, row, column, factor) \
  change[row] += m->expansion[e] * (factor ? b->factors[factor] * u[column] : u[column]);
  EXPANSION(ADD)
#undef ADD
  EACH(s, FIELDS) b->state[s] = b->start[s] + change[s];
}

/* The equations' sources at u, at the time b->elapsed. */
WIDEST static void evaluate(const Model *restrict m, Batch *restrict b, const Lanes *u,
                            Lanes *restrict out) {
  Lanes sources[FIELDS];
  expand_lanes(m, b, u);
  LANE(l) sources_at(m, l, (double *)b->state + l, (double *)sources + l);
  EACH(r, UNKNOWNS) out[r] = (Lanes){};
#define ADD(e, row, column, factor) out[row] += m->combination[e] * sources[column];
  COMBINATION(ADD)
#undef ADD
}

/* Of the losses, at the state that was last evaluated. */
WIDEST static void differentiate(const Model *restrict m, Batch *restrict b, Matrix jacobian) {
  Lanes by_field[LOSSES], *restrict block = (Lanes *)jacobian;
  const Lanes *factors = b->factors;
  LANE(l) losses_by_field(m, l, (double *)b->state + l, (double *)by_field + l);
  TRANSFORM(Lanes)
}

/* Gaussian elimination of some columns, leaving the pivots' reciprocals. A short step makes the
   diagonal dominant, so there is no pivoting: a poor pivot shows as an error, and is retried. */
WIDEST static void eliminate(Matrix a, int64_t first, int64_t last) {
  for (int64_t k = first; k < last; ++k) {
    a[k][k] = 1 / a[k][k];
    for (int64_t r = k + 1; r < UNKNOWNS; ++r) {
      if (is_zero(&a[r][k])) continue;
      const Lanes weight = a[r][k] *= a[k][k];
      for (int64_t c = k + 1; c < UNKNOWNS; ++c) a[r][c] -= weight * a[k][c];
    }
  }
}

WIDEST static void substitute(const Matrix a, Lanes *restrict x) {
  UNROLLED_IF_FEW EACH(r, UNKNOWNS) UNROLLED_IF_FEW EACH(c, r) x[r] -= a[r][c] * x[c];
  UNROLLED_IF_FEW for (int64_t r = UNKNOWNS - 1; r >= 0; --r) {
    UNROLLED_IF_FEW for (int64_t c = UNKNOWNS - 1; c > r; --c) x[r] -= a[r][c] * x[c];
    x[r] *= a[r][r];
  }
}

/* One step of size h in every lane: the new u, its error, and the sources at the last stage. */
WIDEST static void attempt(const Model *m, Batch *restrict b, const Lanes *step, int follows_time,
                           Lanes *restrict u, Lanes *restrict error, Lanes *restrict f) {
  const Lanes h = *step, per_h = 1 / h;
  Lanes k1[UNKNOWNS], k2[UNKNOWNS], k3[UNKNOWNS], slope[UNKNOWNS];
  if (follows_time) {
    b->elapsed = b->now + 1e-3 * h;
    evaluate(m, b, b->u, slope);
  }
  b->elapsed = b->now;
  evaluate(m, b, b->u, f);
  differentiate(m, b, b->jacobian);
  EACH(r, UNKNOWNS) {
    EACH(c, UNKNOWNS) b->factorised[r][c] = b->active[r] * b->jacobian[r][c];
    b->factorised[r][r] += b->active[r] * 2 * per_h * b->mass[r] + (1 - b->active[r]);
    slope[r] = h * b->bending[r] + (follows_time ? 1e3 * (slope[r] - f[r]) : (Lanes){});
    f[r] += b->forcing[r] + b->now * b->bending[r];
    k1[r] = b->active[r] * (f[r] + 0.5 * slope[r]);
  }
  eliminate(b->factorised, 0, UNKNOWNS);
  substitute(b->factorised, k1);
  EACH(r, UNKNOWNS)
    k2[r] = b->active[r] * (f[r] + 4 * per_h * b->mass[r] * k1[r] + 1.5 * slope[r]);
  substitute(b->factorised, k2);

  b->elapsed = b->now + h;
  EACH(r, UNKNOWNS) u[r] = b->u[r] + 2 * k1[r];
  EACH(stage, 2) {
    Lanes *k = stage ? error : k3;
    evaluate(m, b, u, f);
    EACH(r, UNKNOWNS) {
      const Lanes earlier = stage ? k1[r] - k2[r] - 8.0 / 3 * k3[r] : k1[r] - k2[r];
      const Lanes brought = b->forcing[r] + b->elapsed * b->bending[r];
      k[r] = b->active[r] * (f[r] + brought + per_h * b->mass[r] * earlier);
    }
    substitute(b->factorised, k);
    EACH(r, UNKNOWNS) u[r] += k[r];
  }
}

/* How the moved unknowns answer a change in transport, with the followers eliminated and the
   frozen ones left as they are. The result is in b->factorised. */
WIDEST static void condense(Batch *b, double shift) {
  for (int64_t r = FROZEN; r < UNKNOWNS; ++r) {
    for (int64_t c = FROZEN; c < UNKNOWNS; ++c) b->factorised[r][c] = b->jacobian[r][c];
    if (r < FIRST_MOVED) b->factorised[r][r] += shift * b->mass[r];
  }
  eliminate(b->factorised, FROZEN, FIRST_MOVED);
  for (int64_t k = FIRST_MOVED - 1; k >= FROZEN; --k)
    for (int64_t c = FIRST_MOVED; c < UNKNOWNS; ++c) {
      b->factorised[k][c] *= b->factorised[k][k];
      for (int64_t r = FROZEN; r < k; ++r)
        b->factorised[r][c] -= b->factorised[r][k] * b->factorised[k][c];
    }
}

static void load(const Values *values, const Nodes *nodes, const Stepping *s, Batch *b, int64_t l,
                 int64_t i) {
  b->node[l] = i, b->taken[l] = 0, b->now[l] = 0, b->next[l] = s->steps[i], b->settling[l] = 0;
  EACH(k, FIELDS) b->start[k][l] = nodes->start[i * FIELDS + k];
  EACH(k, FACTORS) b->factors[k][l] = nodes->factors[i * FACTORS + k];
  EACH(k, COEFFICIENTS) b->coefficients[k][l] = ((const double *)values->coefficients[k])[i];
  EACH(k, UNKNOWNS) {
    b->u[k][l] = s->u[i * UNKNOWNS + k], b->mass[k][l] = s->mass[i * UNKNOWNS + k];
    b->active[k][l] = !s->held[i * UNKNOWNS + k];
    b->settling[l] |= b->active[k][l] && !b->mass[k][l];
  }
  EACH(k, MOVED) b->forcing[FIRST_MOVED + k][l] = s->forcing[i * MOVED + k];
  EACH(k, MOVED) b->bending[FIRST_MOVED + k][l] = s->bending[i * MOVED + k];
}

static void store(const Stepping *s, const Batch *b, int64_t l, const Lanes *sources) {
  const int64_t i = b->node[l];
  s->steps[i] = b->next[l];
  EACH(k, UNKNOWNS) s->u[i * UNKNOWNS + k] = b->u[k][l];
  EACH(r, MOVED) s->losses[i * MOVED + r] = -sources[FIRST_MOVED + r][l];
  EACH(r, MOVED) EACH(c, MOVED)
    s->reaction[(i * MOVED + r) * MOVED + c] = b->factorised[FIRST_MOVED + r][FIRST_MOVED + c][l];
  EACH(r, FOLLOWERS) EACH(c, MOVED)
    s->response[(i * FOLLOWERS + r) * MOVED + c] = -b->factorised[FROZEN + r][FIRST_MOVED + c][l];
  s->counts[0] += b->taken[l];
  if (b->taken[l] > s->counts[1]) s->counts[1] = b->taken[l];
}

/* In units of what is allowed, or infinite if it is no number. */
WIDEST static void weigh(const Allowances *limits, const Batch *b, const Lanes *error,
                         double *restrict worst) {
  EACH(l, LANES) worst[l] = 0;
  EACH(r, UNKNOWNS) LANE(l) {
    double ratio = fabs(error[r][l]) / allowed_error(limits, r, IN_LANE(b->state));
    ratio = ratio < INFINITY ? ratio : INFINITY;
    worst[l] = ratio > worst[l] ? ratio : worst[l];
  }
}

/* Unknowns that store nothing follow a switch at once, which no step could resolve. So a node first
   repeats a step of no length, which is Newton's method for them. False if that fails. */
static int settle(Batch *b, int64_t l, const Lanes *u, double error) {
  EACH(r, UNKNOWNS) if (!b->mass[r][l]) b->u[r][l] = u[r][l];
  b->settling[l] = error > 1 ? b->settling[l] + 1 : 0;
  return error < INFINITY && b->settling[l] < MOST_SETTLING;
}

/* A node that has a log keeps each of its steps there, as a row with the time within the span and
   the unknowns. `logs` has the address of each node's log, or zero. `logged` counts its rows. */
static void keep(const uintptr_t *logs, int64_t *logged, const Batch *b, int64_t l, double time) {
  const int64_t i = b->node[l];
  double *row = (double *)logs[i] + logged[i]++ * (1 + UNKNOWNS);
  row[0] = time;
  EACH(r, UNKNOWNS) row[1 + r] = b->u[r][l];
}

void step_nodes(const Values *values, const Nodes *nodes, const Stepping *s,
                const Allowances *limits, const Growth *g, const uintptr_t *logs, int64_t *logged) {
  LOCAL_MODEL;
  Batch batch = {}, *b = &batch;
  EACH(k, COEFFICIENTS) m->coefficients[k] = (const double *)&b->coefficients[k];
  m->slopes = s->slopes, m->elapsed = (const double *)&b->elapsed;
  int64_t waiting = 0, left = nodes->owned;
  EACH(k, 3) s->counts[k] = 0;
  EACH(l, left ? LANES : 0) {
    load(values, nodes, s, b, l, waiting < left ? waiting : 0);
    if (waiting++ >= left) b->node[l] = -1;
  }
  while (left) {
    Lanes h, u[UNKNOWNS], error[UNKNOWNS], sources[UNKNOWNS];
    double worst[LANES];
    int is_last[LANES], is_condensed = 0, is_differentiated = 0, is_expanded = 0;
    EACH(l, LANES) {
      const double remaining = s->span - b->now[l];
      is_last[l] = 1.05 * b->next[l] >= remaining;
      h[l] = b->settling[l] ? INSTANT * s->span : is_last[l] ? remaining : b->next[l];
    }
    attempt(m, b, &h, s->follows_time, u, error, sources);
    weigh(limits, b, error, worst);
    EACH(l, LANES) {
      if (b->node[l] < 0) continue;
      if (b->settling[l]) {
        if (settle(b, l, u, worst[l])) continue;
        s->counts[2] = 1;
        return;
      }
      const double growth = worst[l] < 0.005 ? 5 : worst[l] > 77 ? 0.2 : 0.85 / cbrt(worst[l]);
      /* A step that the span's end cut short says little against a longer one. */
      if (growth < 1 || growth * h[l] > b->next[l]) b->next[l] = growth * h[l];
      if (++b->taken[l] > MOST_STEPS || b->next[l] < 1e-14 * s->span) {
        s->counts[2] = 1;
        return;
      }
      if (worst[l] > 1) continue;
      if (WINDOWED && !is_expanded++) expand_lanes(m, b, u);
      if (WINDOWED &&
          passes_a_window(m, l, limits, (Track *)g->tracks + b->node[l], IN_LANE(b->factors),
                          IN_LANE(b->u), IN_LANE(u), IN_LANE(b->state), s->start + b->now[l], h[l], 0)) {
        b->next[l] = h[l] / 4;
        continue;
      }
      Note *note = (Note *)g->notes + b->node[l];
      const double time = s->start + b->now[l] + h[l];
      const int due = is_due(g, limits, note, IN_LANE(u), IN_LANE(b->state), h[l], time);
      if (due) {
        if (!is_differentiated++) differentiate(m, b, b->at_end);
        look(g, note, IN_LANE(u), IN_LANE(b->at_end), IN_LANE(b->mass), IN_LANE(b->active), due,
             h[l], time);
      }
      b->next[l] = fmin(b->next[l], longest_step(note, time));
      if (due && stepped_over(note, h[l])) continue;
      EACH(r, UNKNOWNS) b->u[r][l] = u[r][l];
      sound_alarms(m, l, IN_LANE(b->state), g->alarms);
      if (logs[b->node[l]]) keep(logs, logged, b, l, b->now[l] + h[l]);
      if (!is_last[l]) {
        b->now[l] += h[l];
        continue;
      }
      if (!is_condensed++) condense(b, s->shift);
      store(s, b, l, sources);
      --left, b->node[l] = -1;
      if (waiting < nodes->owned) load(values, nodes, s, b, l, waiting++);
    }
  }
}
