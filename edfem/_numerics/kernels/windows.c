/* Whether a step has passed over a window: a range of the state in which a term is on, or off.

   Error control sees a term only at the ends of steps. But a window has a level in it that changes
   sign: the two sides of a comparison, or the argument of a sigmoid (see windows.py). Where one
   does so within a step, the crossing is located and the terms are looked at there. */

#define ACROSS(array, n) double array[((n) + 1) * STRIDE]
#define HIDDEN 0.05 /* of the most that a term has been: by how much it must leave its two ends */
#define BESIDE 1e-7 /* of a step: how near to a crossing its two sides are looked at */

/* A row of Growth.tracks: the starts of this step and of the one before. */
typedef struct {
  double known, time[2], state[2][FIELDS], largest[WINDOWED];
} Track;

/* The state within a step is from + share * (way + (1 - share) * bulge). */
typedef struct {
  double from[FIELDS], way[FIELDS], bulge[FIELDS];
} Path;

OUTLINED void levels_along(const Model *m, int64_t i, const Path *p, double share, double *out) {
  ACROSS(state, FIELDS);
  EACH(s, FIELDS) state[s * STRIDE] = p->from[s] + share * (p->way[s] + (1 - share) * p->bulge[s]);
  levels_at(m, i, state, out);
}

OUTLINED void terms_along(const Model *m, int64_t i, const Path *p, double share, double *out) {
  ACROSS(state, FIELDS);
  EACH(s, FIELDS) state[s * STRIDE] = p->from[s] + share * (p->way[s] + (1 - share) * p->bulge[s]);
  windowed_at(m, i, state, out);
}

/* The share of the step at which level k, which is `first` and `last` at its ends, is zero. */
OUTLINED double crossing(const Model *m, int64_t i, const Path *p, int k, double first, double last) {
  ACROSS(levels, LEVELS);
  double low = 0, high = 1;
  for (int turn = 0; high - low > BESIDE; ++turn) { /* the secant's zero and the middle, in turns */
    double share = turn % 2 ? (low + high) / 2 : low + (high - low) * first / (first - last);
    share = fmin(fmax(share, low + BESIDE / 4), high - BESIDE / 4);
    levels_along(m, i, p, share, levels);
    const double level = levels[k * STRIDE];
    if ((level > 0) == (first > 0)) low = share, first = level;
    else high = share, last = level;
  }
  return (low + high) / 2;
}

/* Whether a term, on either side of this share of the step, is far from its values at the ends. */
OUTLINED int hides_a_term(const Model *m, int64_t i, const Path *p, double share, Track *track) {
  ACROSS(first, WINDOWED); ACROSS(last, WINDOWED); ACROSS(within, WINDOWED);
  int hides = 0;
  terms_along(m, i, p, 0, first), terms_along(m, i, p, 1, last);
  EACH(side, 2) {
    terms_along(m, i, p, fmin(fmax(share + (side ? BESIDE : -BESIDE), 0), 1), within);
    EACH(k, WINDOWED) {
      const double a = first[k * STRIDE], b = last[k * STRIDE], value = within[k * STRIDE];
      if (!isfinite(a + b + value)) continue;
      track->largest[k] = fmax(track->largest[k], fmax(fabs(value), fmax(fabs(a), fabs(b))));
      hides |= fmax(value - fmax(a, b), fmin(a, b) - value) > HIDDEN * track->largest[k];
    }
  }
  return hides;
}

/* Node i has gone from the unknowns `before` to `u` and `state`, in a step of size h from `start`.
   A step that `is_blind` has not looked at the terms at its start, and so may pass no jump at all. */
OUTLINED int passes_a_window(const Model *m, int64_t i, const Allowances *limits, Track *track,
                             const double *factors, const double *before, const double *u,
                             const double *state, double start, double h, int is_blind) {
  double step[UNKNOWNS], own[FACTORS];
  int has_moved = 0;
  Path path, *p = &path;
  EACH(f, FACTORS) own[f] = factors[f * STRIDE];
  EACH(r, UNKNOWNS) {
    step[r] = u[r * STRIDE] - before[r * STRIDE];
    has_moved |= fabs(step[r]) > 1e-4 * allowed_error(limits, r, state);
  }
  if (!has_moved) return 0; /* which also ends the shortening of steps */
  change_of(m, own, step, p->way);
  EACH(s, FIELDS) p->from[s] = state[s * STRIDE] - p->way[s], p->bulge[s] = 0;

  if (SHARP_LEVELS) { /* the state may just peak beyond a threshold, as the step before shows */
    if (track->known && start > track->time[1] + 1e-3 * h) {
      track->known = 2, track->time[0] = track->time[1];
      memcpy(track->state[0], track->state[1], sizeof track->state[0]);
    } else if (!track->known || start < track->time[1] - 1e-3 * h) {
      track->known = 1;
    }
    track->time[1] = start, memcpy(track->state[1], p->from, sizeof p->from);
    const double earlier = start - track->time[0];
    if (track->known == 2) EACH(s, FIELDS)
      p->bulge[s] = ((p->from[s] - track->state[0][s]) / earlier - p->way[s] / h) * h * h / (earlier + h);
  }

  ACROSS(first, LEVELS); ACROSS(middle, LEVELS); ACROSS(last, LEVELS);
  levels_along(m, i, p, 0, first), levels_at(m, i, state, last);
  if (SHARP_LEVELS) levels_along(m, i, p, 0.5, middle);
  EACH(k, LEVELS) {
    const double a = first[k * STRIDE], b = last[k * STRIDE];
    if (!isfinite(a + b)) continue;
    if ((a > 0) != (b > 0)) {
      const double share = crossing(m, i, p, k, a, b);
      if (is_blind && k < SHARP_LEVELS && share > 1e-3) return 1;
      if (hides_a_term(m, i, p, share, track)) return 1;
    } else if (k < SHARP_LEVELS) {
      const double bulge = 4 * middle[k * STRIDE] - 2 * (a + b), peak = 0.5 + (b - a) / (2 * bulge);
      const int turns_beyond = (a + peak * (b - a + (1 - peak) * bulge) > 0) != (a > 0);
      if (peak > 0 && peak < 1 && turns_beyond && hides_a_term(m, i, p, peak, track)) return 1;
    }
  }
  return 0;
}
