/* Transport's part of the Jacobian, on any graph. */

/* In the split method the volumes are no unknowns, but follow those that are moved. Water evens out
   a concentration at once, and a correction that ignored that would be unstable on small cells. So
   a row of Linearisation.values ends with how each volume changes with each unknown. */
#ifndef VOLUMES
#define VOLUMES 0
#define FIRST_VOLUME 0
#endif
#define ROW (AROUND + VOLUMES * UNKNOWNS)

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
    const double *around[2] = {part->values + node[0] * ROW, part->values + node[1] * ROW};
    const double *w = graph->weights + e * MEDIA;
    Edge edge, d_edge;
    between(around[0], around[1], w, part->with_gradients, &edge);
    EACH(to, 2) {
      const double *factors = around[to] + QUANTITIES;
#define SET(e, row, column, factor) changes[column * FIELDS + row] = EXPANDING(e, factor);
      EACH(v, VOLUMES) EACH(c, UNKNOWNS) changes[c * FIELDS + FIRST_VOLUME + v] = 0;
      EXPANSION(SET)
#undef SET
      EACH(v, VOLUMES) EACH(c, UNKNOWNS)
        changes[c * FIELDS + FIRST_VOLUME + v] += around[to][AROUND + v * UNKNOWNS + c];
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
WIDEST void product(const Values *values, const Graph *graph, const Linearisation *part,
                    const Work *work) {
  LOCAL_MODEL;
  const double *x = work->given, *around = part->values, shift = *work->shift;
  double *restrict change = work->quantities, *restrict balances = work->balances;
  double *restrict terms = work->terms, *restrict y = work->equations;
  memset(balances, 0, part->count * FIELDS * sizeof(double));
  EACH(i, part->count) {
    double of_fields[FIELDS];
    change_of(m, around + i * ROW + QUANTITIES, x + i * UNKNOWNS, of_fields);
    EACH(v, VOLUMES) EACH(c, UNKNOWNS)
      of_fields[FIRST_VOLUME + v] += around[i * ROW + AROUND + v * UNKNOWNS + c] * x[i * UNKNOWNS + c];
    through_slopes(around + i * ROW, of_fields, change + i * QUANTITIES);
  }
  EACH(e, graph->edges) {
    const int64_t i = graph->ends[2 * e], j = graph->ends[2 * e + 1];
    const double *w = graph->weights + e * MEDIA;
    double flux[FIELDS];
    Edge edge, d_edge;
    between(around + i * ROW, around + j * ROW, w, 1, &edge);
    between(change + i * QUANTITIES, change + j * QUANTITIES, w, 1, &d_edge);
    edge_change(m, w, &edge, &d_edge, flux);
    exchange(balances, i, j, flux);
  }
  combine(m, part->count, balances, y);
  const double *reaction = part->reaction, *storage = part->storage;
  EACH(i, part->count) EACH(r, UNKNOWNS) {
    const int64_t row = i * BLOCK + r * UNKNOWNS;
    double sum = shift * storage[i * UNKNOWNS + r] * x[i * UNKNOWNS + r];
    EACH(c, UNKNOWNS) sum += reaction[row + c] * x[i * UNKNOWNS + c];
    terms[i * UNKNOWNS + r] = sum;
  }
  EACH(e, graph->entries) {
    const int64_t i = graph->mass_ends[2 * e], j = graph->mass_ends[2 * e + 1];
    EACH(r, UNKNOWNS) y[i * UNKNOWNS + r] += graph->mass[e] * terms[j * UNKNOWNS + r];
  }
}
