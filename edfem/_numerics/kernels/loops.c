/* The residual, and the loops over nodes, around the functions printed from the laws. */

/* The change is summed first, so that the start costs it only one rounding. */
INLINE void expand_into(const Model *m, const Nodes *nodes, const double *u,
                        double *restrict state) {
  const double *start = nodes->start, *factors = nodes->factors;
  EACH(i, nodes->count) {
    double change[FIELDS];
    change_of(m, factors + i * FACTORS, u + i * UNKNOWNS, change);
    EACH(s, FIELDS) state[i * FIELDS + s] = start[i * FIELDS + s] + change[s];
  }
}

void expand(const Values *values, const Nodes *nodes) {
  LOCAL_MODEL;
  expand_into(m, nodes, nodes->u, nodes->state);
}

/* Integrals over the owned nodes, for when the residual itself is not needed. */
void tally(const Values *values, const Nodes *nodes, double *restrict tallies) {
  LOCAL_MODEL;
  memset(tallies, 0, TALLIES * sizeof(double));
  EACH(i, nodes->owned) {
    double here[TALLIES];
    tallied(m, i, nodes->state + i * FIELDS, here);
    EACH(t, TALLIES) tallies[t] += nodes->volume[i] * here[t];
  }
}

static __attribute__((noinline)) void find_sources(const Values *values, const Nodes *nodes,
                                                   double *restrict sources) {
  LOCAL_MODEL;
  const double *state = nodes->state;
  const int64_t count = nodes->count;
  INDEPENDENT EACH(i, count) sources_at(m, i, state + i * FIELDS, sources + i * FIELDS);
}

void point_terms(const Values *values, const Nodes *nodes, double *storage, double *sources) {
  LOCAL_MODEL;
  EACH(i, nodes->count) storage_at(m, i, storage + i * FIELDS);
  find_sources(values, nodes, sources);
}

static void add_transport(const Model *m, const Nodes *nodes, const Graph *graph,
                          const Stencils *stencils, double *restrict q, double *restrict balances) {
  EACH(i, nodes->count) quantities_at(m, i, nodes->state + i * FIELDS, q + i * QUANTITIES);
  EACH(e, graph->edges) {
    const int64_t i = graph->ends[2 * e], j = graph->ends[2 * e + 1];
    const double *w = graph->weights + e * MEDIA;
    double flux[FIELDS + GRADIENTS];
    Edge edge;
    between(q + i * QUANTITIES, q + j * QUANTITIES, w, 1, &edge);
    memset(edge.carried, 0, sizeof edge.carried);
    for (int64_t k = stencils->starts[e]; k < stencils->starts[e + 1]; ++k) {
      const double *at = q + (int64_t)stencils->nodes[k] * QUANTITIES;
      const double *weights = stencils->weights + k * MEDIA;
#define ADD(c, medium, quantity) edge.carried[c] += weights[medium] * at[quantity];
      CARRYING(ADD)
#undef ADD
    }
    along_an_edge(m, w, &edge, flux);
    exchange(balances, i, j, flux);
  }
}

void residual(const Values *values, const Nodes *nodes, const Graph *graph,
              const Stencils *stencils, const Work *work) {
  LOCAL_MODEL;
  double *restrict terms = work->terms, *restrict balances = work->balances;
  find_sources(values, nodes, terms);
  EACH(i, nodes->count) {
    double rate[FIELDS], storage[FIELDS];
    change_of(m, nodes->factors + i * FACTORS, work->given + i * UNKNOWNS, rate);
    storage_at(m, i, storage);
    EACH(s, FIELDS) terms[i * FIELDS + s] = storage[s] * rate[s] - terms[i * FIELDS + s];
  }
  memset(balances, 0, nodes->count * FIELDS * sizeof(double));
  EACH(e, graph->entries) {
    const int64_t i = graph->mass_ends[2 * e], j = graph->mass_ends[2 * e + 1];
    EACH(s, FIELDS) balances[i * FIELDS + s] += graph->mass[e] * terms[j * FIELDS + s];
  }
  add_transport(m, nodes, graph, stencils, work->quantities, balances);
  combine(m, nodes->count, balances, work->equations);
}

/* Transport's part of the residual alone. */
void transport(const Values *values, const Nodes *nodes, const Graph *graph,
               const Stencils *stencils, const Work *work) {
  LOCAL_MODEL;
  memset(work->balances, 0, nodes->count * FIELDS * sizeof(double));
  add_transport(m, nodes, graph, stencils, work->quantities, work->balances);
  combine(m, nodes->count, work->balances, work->equations);
}

/* What transport's part of the Jacobian is computed from. */
void linearise_transport(const Values *values, const Nodes *nodes, double *restrict out) {
  LOCAL_MODEL;
  EACH(i, nodes->count) {
    double *around = out + i * AROUND;
    quantities_at(m, i, nodes->state + i * FIELDS, around);
    EACH(f, FACTORS) around[QUANTITIES + f] = nodes->factors[i * FACTORS + f];
    slopes_at(m, i, nodes->state + i * FIELDS, around + QUANTITIES + FACTORS);
  }
}

/* A node's derivatives with respect to the unknowns and to their rates. The two arrays by field
   are work space that starts as zeros. */
static __attribute__((noinline)) void blocks_at(const Model *m, int64_t i, const double *state,
                                                const double *factors, double *by_field,
                                                double *by_rate, double *reaction, double *mass) {
  double storage[FIELDS];
  losses_by_field(m, i, state, by_field);
  storage_at(m, i, storage);
  EACH(s, FIELDS) by_rate[s * FIELDS + s] = storage[s];
  transform(m, factors, by_field, reaction);
  transform(m, factors, by_rate, mass);
}

void linearise(const Values *values, const Nodes *nodes, const Linearisation *part) {
  LOCAL_MODEL;
  double by_field[FIELDS * FIELDS] = {0}, by_rate[FIELDS * FIELDS] = {0};
  linearise_transport(values, nodes, part->values);
  EACH(i, nodes->count)
    blocks_at(m, i, nodes->state + i * FIELDS, nodes->factors + i * FACTORS, by_field, by_rate,
              part->reaction + i * BLOCK, part->storage + i * BLOCK);
}

/* Look for growth after a step of all nodes. `step` has the time reached and the step's size, and
   gets the longest next step, or zero if this one must be taken again. */
void watch(const Values *values, const Nodes *nodes, const Allowances *limits, const Growth *g,
           const uint8_t *held, double *step) {
  LOCAL_MODEL;
  const double time = step[0], h = step[1];
  double by_field[FIELDS * FIELDS] = {0}, by_rate[FIELDS * FIELDS] = {0};
  double jacobian[BLOCK], masses[BLOCK], mass[UNKNOWNS], active[UNKNOWNS];
  step[2] = INFINITY;
  EACH(i, nodes->owned) {
    const double *state = nodes->state + i * FIELDS, *factors = nodes->factors + i * FACTORS;
    Note *note = (Note *)g->notes + i;
    const int due = is_due(g, limits, note, nodes->u + i * UNKNOWNS, state, h, time);
    if (due) {
      blocks_at(m, i, state, factors, by_field, by_rate, jacobian, masses);
      EACH(r, UNKNOWNS) mass[r] = masses[AT(r, r)], active[r] = !held[i * UNKNOWNS + r];
      look(g, note, nodes->u + i * UNKNOWNS, jacobian, mass, active, due, h, time);
      if (stepped_over(note, h)) step[2] = 0;
    }
    step[2] = fmin(step[2], longest_step(note, time));
  }
}

/* What is observed at the nodes, and how much each field that is not solved for rises along each
   edge. `state` is work space. */
void observe(const Values *values, const Nodes *nodes, const Graph *graph, const Snapshots *shots,
             double *restrict state) {
  LOCAL_MODEL;
  const int64_t times = shots->times, count = nodes->count, edges = GRADIENTS ? graph->edges : 0;
  double *restrict out = shots->values;
  EACH(t, times) {
    expand_into(m, nodes, shots->u + t * count * UNKNOWNS, state);
    EACH(c, CONTROLS) m->controls[c] = shots->controls[t * CONTROLS + c];
    INDEPENDENT EACH(i, count) {
      double here[OBSERVED];
      observed(m, i, state + i * FIELDS, here);
      UNROLLED EACH(q, OBSERVED) out[(q * times + t) * count + i] = here[q];
    }
    EACH(e, edges) {
      const int64_t i = graph->ends[2 * e], j = graph->ends[2 * e + 1];
      const double *w = graph->weights + e * MEDIA;
      double a[QUANTITIES], b[QUANTITIES], flux[FIELDS + GRADIENTS];
      Edge edge;
      quantities_at(m, i, state + i * FIELDS, a);
      quantities_at(m, j, state + j * FIELDS, b);
      between(a, b, w, 1, &edge);
      along_an_edge(m, w, &edge, flux);
      EACH(g, GRADIENTS) shots->rises[(g * times + t) * edges + e] = flux[FIELDS + g];
    }
  }
}
