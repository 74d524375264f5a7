/* What the error estimator asks of the edges of some cells. Each rank sees its own cells. */

#define EACH_EDGE(c, i, j)                                                    \
  EACH(cell, c->count) EACH(edge, c->edges)                                   \
  for (int64_t i = c->nodes[cell * c->corners + c->ends[2 * edge]],           \
               j = c->nodes[cell * c->corners + c->ends[2 * edge + 1]], once = 1; once--;)
#define SUMS (6 + 3 * FIELDS) /* a node's symmetric matrix, and a right side for each field */

INLINE double span(const Cells *c, int64_t i, int64_t j, double *d) {
  EACH(a, 3) d[a] = c->x[3 * j + a] - c->x[3 * i + a];
  return d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
}

/* The normal equations for the gradient that best fits the slopes along a node's edges. */
WIDEST void sum_slopes(const Values *values, const Cells *c, const double *state,
                       double *restrict sums) {
  EACH_EDGE(c, i, j) {
    double d[3], own[SUMS];
    const double weight = 1 / span(c, i, j, d);
    EACH(a, 3) own[a] = weight * d[a] * d[a], own[3 + a] = weight * d[(a + 1) % 3] * d[(a + 2) % 3];
    EACH(a, 3) EACH(s, FIELDS)
      own[6 + a * FIELDS + s] = weight * d[a] * (state[j * FIELDS + s] - state[i * FIELDS + s]);
    EACH(k, SUMS) sums[i * SUMS + k] += own[k];
    EACH(k, SUMS) sums[j * SUMS + k] += own[k];
  }
}

/* In place. A line or a sheet leaves directions open, which a little on the diagonal sets to zero. */
static void solve_slopes(double *sums) {
  const double *o = sums + 3, small = 1e-6 * (sums[0] + sums[1] + sums[2]);
  const double d[] = {sums[0] + small, sums[1] + small, sums[2] + small};
  double inverse[3][3];
  EACH(a, 3) {
    const int p = (a + 1) % 3, q = (a + 2) % 3;
    inverse[a][a] = d[p] * d[q] - o[a] * o[a];
    inverse[p][q] = inverse[q][p] = o[p] * o[q] - d[a] * o[a];
  }
  const double scale = 1 / (d[0] * inverse[0][0] + o[2] * inverse[0][1] + o[1] * inverse[0][2]);
  EACH(s, FIELDS) {
    double *g = sums + 6 + s;
    const double right[] = {scale * g[0], scale * g[FIELDS], scale * g[2 * FIELDS]};
    EACH(a, 3)
      g[a * FIELDS] = inverse[a][0] * right[0] + inverse[a][1] * right[1] + inverse[a][2] * right[2];
  }
}

/* A parabola misses the line between its ends by a quarter of what it misses its tangent at one. */
WIDEST void field_misses(const Values *values, const Nodes *nodes, const Cells *c,
                         const double *state, double *restrict sums, double *restrict errors,
                         double *restrict lengths) {
  EACH(i, nodes->count) if (sums[i * SUMS] + sums[i * SUMS + 1] + sums[i * SUMS + 2] > 0)
    solve_slopes(sums + i * SUMS);
  EACH_EDGE(c, i, j) {
    double d[3];
    const double length = sqrt(span(c, i, j, d));
    EACH(end, 2) {
      const int64_t at = (end ? j : i) * FIELDS;
      const double *g = sums + (end ? j : i) * SUMS + 6;
      EACH(s, FIELDS) {
        const double tangent = g[s] * d[0] + g[FIELDS + s] * d[1] + g[2 * FIELDS + s] * d[2];
        const double miss = fabs(state[j * FIELDS + s] - state[i * FIELDS + s] - tangent) / 4;
        const double error = errors[at + s], known = lengths[at + s];
        lengths[at + s] = miss >= error ? length : known, errors[at + s] = miss >= error ? miss : error;
      }
    }
  }
}

/* For each field, the most that a node or any of its neighbours has. */
WIDEST void spread(const Values *values, const Cells *c, const double *given, double *restrict out) {
  EACH(cell, c->count) {
    const int32_t *nodes = c->nodes + cell * c->corners;
    double most[FIELDS] = {0};
#define RAISE(to, from) to = from > to ? from : to
    EACH(k, c->corners) EACH(s, FIELDS) RAISE(most[s], given[nodes[k] * FIELDS + s]);
    EACH(k, c->corners) EACH(s, FIELDS) RAISE(out[nodes[k] * FIELDS + s], most[s]);
  }
}

WIDEST static void terms_and_levels(const Values *values, const Nodes *nodes, const double *state,
                                    double *restrict terms, double *restrict levels) {
  LOCAL_MODEL;
  const int64_t count = nodes->count;
  INDEPENDENT EACH(i, count) {
    windowed_at(m, i, state + i * FIELDS, terms + i * WINDOWED);
    levels_at(m, i, state + i * FIELDS, levels + i * LEVELS);
  }
}

/* How far each term that has levels (see windows.c) departs from a straight line along an edge,
   where one of them changes sign. Only the fields that are `smooth` at both ends move on the way. */
void term_misses(const Values *values, const Nodes *nodes, const Cells *c, const double *state,
                 const uint8_t *smooth, double *levels, double *terms, double *errors,
                 double *lengths) {
  LOCAL_MODEL;
  if (WINDOWED) terms_and_levels(values, nodes, state, terms, levels);
  if (WINDOWED) EACH_EDGE(c, i, j) {
    const double *first = levels + i * LEVELS;
    int changes = 0;
    EACH(k, LEVELS) changes |= (first[k] > 0) != (levels[j * LEVELS + k] > 0);
    if (!changes) continue;
    Path path, *p = &path;
    ACROSS(last, LEVELS); ACROSS(far, WINDOWED); ACROSS(within, WINDOWED);
    double d[3];
    EACH(s, FIELDS) {
      p->from[s] = state[i * FIELDS + s], p->bulge[s] = 0;
      p->way[s] = (smooth[i * FIELDS + s] & smooth[j * FIELDS + s]) * (state[j * FIELDS + s] - p->from[s]);
    }
    levels_along(m, i, p, 1, last);
    EACH(k, LEVELS) if (isfinite(first[k] + last[k]) && (first[k] > 0) != (last[k] > 0)) {
      const double share = crossing(m, i, p, k, first[k], last[k]);
      terms_along(m, i, p, 1, far);
      EACH(side, 2) {
        terms_along(m, i, p, fmin(fmax(share + (side ? BESIDE : -BESIDE), 0), 1), within);
        EACH(t, WINDOWED) {
          const int64_t at = i * WINDOWED + t;
          const double miss = fabs(within[t] - terms[at] - share * (far[t] - terms[at]));
          if (isfinite(miss) && miss > errors[at]) errors[at] = miss, lengths[at] = sqrt(span(c, i, j, d));
        }
      }
    }
  }
}
