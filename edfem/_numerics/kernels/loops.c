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

void lanes_of_the_processor(const Values *values, int64_t *lanes) { *lanes = HAS_AVX512 ? 8 : 4; }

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

/* See NodalTerms.extremes. */
WIDEST void extremes(const Values *values, const Nodes *nodes, const uint8_t *outdated,
                     double *restrict out) {
  double most[3][FIELDS] = {{0}};
  EACH(i, nodes->owned) EACH(s, FIELDS) {
    const double value = nodes->state[i * FIELDS + s];
    const double size = outdated[i] ? 0 : fabs(value);
    const double here[] = {size, -value, fabs(value - nodes->start[i * FIELDS + s])};
    EACH(k, 3) most[k][s] = here[k] > most[k][s] ? here[k] : most[k][s];
  }
  memcpy(out, most, sizeof most);
}

void alarms_now(const Values *values, const Nodes *nodes, uint8_t *alarms) {
  LOCAL_MODEL;
  memset(alarms, 0, ALARMS);
  EACH(i, nodes->owned) sound_alarms(m, i, nodes->state + i * FIELDS, alarms);
}

void allowed_errors(const Values *values, const Nodes *nodes, const Allowances *limits,
                    double *restrict out) {
  EACH(i, nodes->owned) EACH(r, UNKNOWNS)
    out[i * UNKNOWNS + r] = allowed_error(limits, r, nodes->state + i * FIELDS);
}

WIDEST static void find_sources(const Values *values, const Nodes *nodes, double *restrict sources) {
  LOCAL_MODEL;
  const double *state = nodes->state;
  const int64_t count = nodes->count;
  INDEPENDENT EACH(i, count) sources_at(m, i, state + i * FIELDS, sources + i * FIELDS);
}

void nodal_terms(const Values *values, const Nodes *nodes, double *storage, double *sources) {
  LOCAL_MODEL;
  EACH(i, nodes->count) storage_at(m, i, storage + i * FIELDS);
  find_sources(values, nodes, sources);
}

WIDEST static void add_transport(const Values *values, const Nodes *nodes, const Graph *graph,
                                 const Stencils *stencils, const Work *work) {
  LOCAL_MODEL;
  double *restrict q = work->quantities, *restrict balances = work->balances;
  const int is_compact = !stencils->entries;
  EACH(i, nodes->count) quantities_at(m, i, nodes->state + i * FIELDS, q + i * QUANTITIES);
  EACH(e, graph->edges) {
    const int64_t i = graph->ends[2 * e], j = graph->ends[2 * e + 1];
    const double *w = graph->weights + e * MEDIA;
    double flux[FIELDS + GRADIENTS];
    Edge edge;
    between(q + i * QUANTITIES, q + j * QUANTITIES, w, 1, &edge);
    if (!is_compact) {
      memset(edge.carried, 0, sizeof edge.carried);
      for (int64_t k = stencils->starts[e]; k < stencils->starts[e + 1]; ++k) {
        const double *at = q + (int64_t)stencils->nodes[k] * QUANTITIES;
        const double *weights = stencils->weights + k * MEDIA;
#define ADD(c, medium, quantity) edge.carried[c] += weights[medium] * at[quantity];
        CARRYING(ADD)
#undef ADD
      }
    }
    along_an_edge(m, w, &edge, flux);
    exchange(balances, i, j, flux);
  }
  combine(m, nodes->count, balances, work->equations);
}

WIDEST void residual(const Values *values, const Nodes *nodes, const Graph *graph,
                     const Stencils *stencils, const Work *work) {
  LOCAL_MODEL;
  const int is_lumped = graph->entries == nodes->count;
  double *terms = is_lumped ? work->balances : work->terms, *balances = work->balances;
  find_sources(values, nodes, terms);
  if (work->has_rate) EACH(i, nodes->count) {
    double rate[FIELDS], storage[FIELDS];
    change_of(m, nodes->factors + i * FACTORS, work->given + i * UNKNOWNS, rate);
    storage_at(m, i, storage);
    EACH(s, FIELDS) terms[i * FIELDS + s] -= storage[s] * rate[s];
  }
  if (is_lumped) {
    EACH(i, nodes->count) {
      const double mass = -graph->mass[i];
      EACH(s, FIELDS) balances[i * FIELDS + s] *= mass;
    }
  } else {
    memset(balances, 0, nodes->count * FIELDS * sizeof(double));
    EACH(e, graph->entries) {
      const int64_t i = graph->mass_ends[2 * e], j = graph->mass_ends[2 * e + 1];
      EACH(s, FIELDS) balances[i * FIELDS + s] -= graph->mass[e] * terms[j * FIELDS + s];
    }
  }
  add_transport(values, nodes, graph, stencils, work);
}

/* Transport's part of the residual alone. */
void transport(const Values *values, const Nodes *nodes, const Graph *graph,
               const Stencils *stencils, const Work *work) {
  memset(work->balances, 0, nodes->count * FIELDS * sizeof(double));
  add_transport(values, nodes, graph, stencils, work);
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

/* A node's derivatives with respect to the unknowns. */
WIDEST static void reaction_at(const Model *restrict m, int64_t i, const double *state,
                               const double *factors, double *restrict block) {
  double by_field[LOSSES];
  losses_by_field(m, i, state, by_field);
  TRANSFORM(double)
}

/* Each equation's derivative with respect to the rate of its own unknown. */
INLINE void mass_at(const Model *m, int64_t i, const double *factors, double *restrict mass) {
  double storage[FIELDS], stored[UNKNOWNS * FIELDS] = {0};
  storage_at(m, i, storage);
#define ADD(e, row, column, factor) stored[column * FIELDS + row] += EXPANDING(e, factor) * storage[row];
  EXPANSION(ADD)
#undef ADD
  EACH(r, UNKNOWNS) mass[r] = 0;
#define ADD(e, row, column, factor) mass[row] += m->combination[e] * stored[row * FIELDS + column];
  COMBINATION(ADD)
#undef ADD
}

void linearise(const Values *values, const Nodes *nodes, const Linearisation *part) {
  LOCAL_MODEL;
  linearise_transport(values, nodes, part->values);
  EACH(i, nodes->count) {
    const double *factors = nodes->factors + i * FACTORS;
    reaction_at(m, i, nodes->state + i * FIELDS, factors, part->reaction + i * BLOCK);
    mass_at(m, i, factors, part->storage + i * UNKNOWNS);
  }
}

/* Look for growth and windows after a step of all nodes. `step` has the time reached, the step's
   size, and whether it was blind to its start. That last becomes the longest next step, or zero if
   this one must be taken again. */
void watch(const Values *values, const Nodes *nodes, const Allowances *limits, const Growth *g,
           const uint8_t *held, const double *before, double *step) {
  LOCAL_MODEL;
  const double time = step[0], h = step[1];
  double jacobian[BLOCK], mass[UNKNOWNS], active[UNKNOWNS];
  double longest = INFINITY;
  EACH(i, nodes->owned) {
    const double *state = nodes->state + i * FIELDS, *factors = nodes->factors + i * FACTORS;
    Note *note = (Note *)g->notes + i;
    const int due = is_due(g, limits, note, nodes->u + i * UNKNOWNS, state, h, time);
    if (due) {
      reaction_at(m, i, state, factors, jacobian);
      mass_at(m, i, factors, mass);
      EACH(r, UNKNOWNS) active[r] = !held[i * UNKNOWNS + r];
      look(g, note, nodes->u + i * UNKNOWNS, jacobian, mass, active, due, h, time);
      if (stepped_over(note, h)) longest = 0;
    }
    sound_alarms(m, i, state, g->alarms);
    if (WINDOWED && longest &&
        passes_a_window(m, i, limits, (Track *)g->tracks + i, factors, before + i * UNKNOWNS,
                        nodes->u + i * UNKNOWNS, state, time - h, h, step[2]))
      longest = 0;
    const double own = longest_step(note, time);
    longest = own < longest ? own : longest;
  }
  step[2] = longest;
}

/* What is observed at the nodes, and how much each field that is not solved for rises along each
   edge. `state` is work space. */
WIDEST void observe(const Values *values, const Nodes *nodes, const Graph *graph,
                    const Snapshots *shots, double *restrict state) {
  LOCAL_MODEL;
  const int64_t times = shots->times, count = nodes->count, edges = GRADIENTS ? graph->edges : 0;
  double *restrict out = shots->values;
  EACH(t, times) {
    expand_into(m, nodes, shots->u + t * count * UNKNOWNS, state);
    EACH(c, CONTROLS) m->controls[c] = shots->controls[t * CONTROLS + c];
#define FIRST(n) INDEPENDENT EACH(i, count) {                         \
      double here[OBSERVED];                                          \
      observed(m, i, state + i * FIELDS, here);                       \
      UNROLLED EACH(q, n) out[(q * times + t) * count + i] = here[q]; \
    }
    if (shots->fields_only) { FIRST(FIELDS) } else { FIRST(OBSERVED) }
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
