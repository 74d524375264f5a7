/* Loops over nodes and edges, around the functions printed from the laws.

   A "quantity" is a value at the nodes that a flux carries or takes the gradient of. Most are
   fields. DEPENDENCE lists which fields each one depends on, and where its slope is kept (-1 if it
   is the field itself). FLOWING lists the laws that have a flux. */

#define AROUND (QUANTITIES + FACTORS + SLOPES) /* a row of Linearisation.values */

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

INLINE void add_transport(const Model *m, const Nodes *nodes, const Graph *graph,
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

/* Each node's derivatives with respect to the unknowns and to their rates. */
void linearise(const Values *values, const Nodes *nodes, const Linearisation *part) {
  LOCAL_MODEL;
  double by_field[FIELDS * FIELDS] = {0}, by_rate[FIELDS * FIELDS] = {0}, storage[FIELDS];
  EACH(i, nodes->count) {
    const double *state = nodes->state + i * FIELDS, *factors = nodes->factors + i * FACTORS;
    double *around = part->values + i * AROUND;
    quantities_at(m, i, state, around);
    EACH(f, FACTORS) around[QUANTITIES + f] = factors[f];
    slopes_at(m, i, state, around + QUANTITIES + FACTORS);
    losses_by_field(m, i, state, by_field);
    storage_at(m, i, storage);
    EACH(s, FIELDS) by_rate[s * FIELDS + s] = storage[s];
    transform(m, factors, by_field, part->reaction + i * BLOCK);
    transform(m, factors, by_rate, part->storage + i * BLOCK);
  }
}

/* How a node's quantities change with its fields. */
INLINE void through_slopes(const double *around, const double *change, double *restrict out) {
  double sums[QUANTITIES] = {};
#define ADD(quantity, field, slope) \
  sums[quantity] += slope < 0 ? change[field] : around[QUANTITIES + FACTORS + slope] * change[field];
  DEPENDENCE(ADD)
#undef ADD
  EACH(s, QUANTITIES) out[s] = sums[s];
}

/* A 2 x 2 matrix of blocks for each edge. A held equation keeps only its diagonal. */
void edge_blocks(const Values *values, const Graph *graph, const Linearisation *part,
                 double *restrict matrices) {
  LOCAL_MODEL;
  const double none[QUANTITIES] = {};
  double changes[UNKNOWNS * FIELDS] = {0}, fluxes[UNKNOWNS * FIELDS] = {0}, columns[BLOCK];
  EACH(e, graph->edges) {
    const int64_t node[2] = {graph->ends[2 * e], graph->ends[2 * e + 1]};
    const double *around[2] = {part->values + node[0] * AROUND, part->values + node[1] * AROUND};
    const double *w = graph->weights + e * MEDIA;
    Edge edge, d_edge;
    between(around[0], around[1], w, part->with_gradients, &edge);
    EACH(to, 2) {
      const double *factors = around[to] + QUANTITIES;
#define SET(e, row, column, factor) changes[column * FIELDS + row] = EXPANDING(e, factor);
      EXPANSION(SET)
#undef SET
      EACH(c, UNKNOWNS) {
        double change[QUANTITIES];
        through_slopes(around[to], changes + c * FIELDS, change);
        between(none, change, w, to ? 1 : -1, &d_edge);
        edge_change(m, w, &edge, &d_edge, fluxes + c * FIELDS);
      }
      combine(m, UNKNOWNS, fluxes, columns);
      EACH(from, 2) EACH(r, UNKNOWNS) {
        double *row = matrices + e * 4 * BLOCK + ((from * UNKNOWNS + r) * 2 + to) * UNKNOWNS;
        EACH(c, UNKNOWNS) row[c] = from ? -columns[c * UNKNOWNS + r] : columns[c * UNKNOWNS + r];
        if (part->held[node[from] * UNKNOWNS + r]) EACH(c, UNKNOWNS) row[c] *= from == to && c == r;
      }
    }
  }
}

/* The Jacobian times a vector, with no matrix. */
void product(const Values *values, const Graph *graph, const Linearisation *part,
             const Work *work) {
  LOCAL_MODEL;
  const double *x = work->given, *around = part->values, shift = *work->shift;
  double *restrict change = work->quantities, *restrict balances = work->balances;
  double *restrict terms = work->terms, *restrict y = work->equations;
  memset(balances, 0, part->count * FIELDS * sizeof(double));
  EACH(i, part->count) {
    double of_fields[FIELDS];
    change_of(m, around + i * AROUND + QUANTITIES, x + i * UNKNOWNS, of_fields);
    through_slopes(around + i * AROUND, of_fields, change + i * QUANTITIES);
  }
  EACH(e, graph->edges) {
    const int64_t i = graph->ends[2 * e], j = graph->ends[2 * e + 1];
    const double *w = graph->weights + e * MEDIA;
    double flux[FIELDS];
    Edge edge, d_edge;
    between(around + i * AROUND, around + j * AROUND, w, 1, &edge);
    between(change + i * QUANTITIES, change + j * QUANTITIES, w, 1, &d_edge);
    edge_change(m, w, &edge, &d_edge, flux);
    exchange(balances, i, j, flux);
  }
  combine(m, part->count, balances, y);
  const double *reaction = part->reaction, *storage = part->storage;
  EACH(i, part->count) EACH(r, UNKNOWNS) {
    const int64_t row = i * BLOCK + r * UNKNOWNS;
    double sum = 0;
    EACH(c, UNKNOWNS) sum += (reaction[row + c] + shift * storage[row + c]) * x[i * UNKNOWNS + c];
    terms[i * UNKNOWNS + r] = sum;
  }
  EACH(e, graph->entries) {
    const int64_t i = graph->mass_ends[2 * e], j = graph->mass_ends[2 * e + 1];
    EACH(r, UNKNOWNS) y[i * UNKNOWNS + r] += graph->mass[e] * terms[j * UNKNOWNS + r];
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
