/* Where a small disturbance would grow, and how long a step may then be.

   A long implicit step damps whatever it does not resolve, even an oscillation that should grow,
   and its error estimate sees nothing. So the eigenvalues of each node's own terms are watched.
   Finding them all is slow. Routh's table counts those that grow, and LAPACK is called only where
   some of those may oscillate.

   A node's arrays have their entries STRIDE apart. Its Jacobian is that of its losses. */

#define OUTLINED static __attribute__((noinline, optimize("O2")))
#define AT(r, c) (((r) * UNKNOWNS + (c)) * STRIDE)
/* A node is looked at when it has moved far, or a little way in steps that are too long to show an
   oscillation. One that has moved at all is also looked at after some steps, or after a share of
   the run. Distances are in the unknowns' scales. */
#define FAR 0.5
#define A_LITTLE 0.08
#define SOME 32
/* Growth by exp(40) lifts rounding to full size. If a node has not moved by then, transport holds
   it still, and its steps may lengthen again. */
#define PATIENCE 40
#define PHASES 16 /* looks within one period, before an oscillation is taken to grow no more */

/* A row of Growth.notes. */
typedef struct {
  double rate, longest; /* the fastest growth, and the step that resolves all that grows */
  double period;        /* of the oscillation that grows fastest, or zero */
  double doubted;       /* since when the looks have seen it decay, or zero */
  double brief;         /* a step that resolves every oscillation, growing or not */
  double time, steps;   /* of the last look, and since it */
  double u[UNKNOWNS];
} Note;

INLINE double allowed_error(const Allowances *limits, int64_t r, const double *state) {
  double size = fabs(state[limits->columns[r] * STRIDE]);
  double cap = fabs(state[limits->partners[r] * STRIDE]);
  size = size > limits->low[r] ? size : limits->low[r];
  size = size < limits->high[r] ? size : limits->high[r];
  cap = cap > limits->least[r] ? cap : limits->least[r];
  return limits->per_size[r] * (size < cap ? size : cap);
}

INLINE double longest_step(const Note *note, double time) {
  return note->rate > 0 && (time - note->time) * note->rate < PATIENCE ? note->longest : INFINITY;
}

enum { NOT_DUE, DUE, MOVED_FAR };

/* Whether the last look may be out of date, after a step of size h. */
INLINE int is_due(const Growth *g, const Allowances *limits, Note *note, const double *u,
                  const double *state, double h, double time) {
  const int is_late = SOME * (time - note->time) * g->slowest > 1, is_old = ++note->steps >= SOME;
  if (!note->brief || (is_late && g->follows_time)) return DUE;
  const int is_next_phase = note->doubted && PHASES * (time - note->time) > note->period;
  if (!is_next_phase && h < note->brief && !is_old && h < 0.99 * longest_step(note, time))
    return NOT_DUE;
  int moved = 0, a_little = 0, far = 0;
  EACH(r, UNKNOWNS) {
    const double way = fabs(u[r * STRIDE] - note->u[r]), allowed = allowed_error(limits, r, state);
    moved |= way > 0.2 * allowed, far |= way * g->tolerance > FAR * allowed;
    a_little |= way * g->tolerance > A_LITTLE * allowed;
  }
  if (far) return MOVED_FAR;
  const int is_blind = h >= note->brief && !note->rate;
  return is_next_phase || (a_little && is_blind) || (moved && (is_late || (is_old && !note->rate)));
}

/* The matrix A of du/dt = A u, without what is held or stores nothing. Returns its size. */
OUTLINED int rates_of(const double *jacobian, const double *mass, const double *active,
                      double a[UNKNOWNS][UNKNOWNS]) {
  int slots[UNKNOWNS], n = 0, all;
  EACH(r, UNKNOWNS) if (active[r * STRIDE] && mass[r * STRIDE]) slots[n++] = r;
  all = n;
  EACH(r, UNKNOWNS) if (active[r * STRIDE] && !mass[r * STRIDE]) slots[all++] = r;
  EACH(r, all) {
    const double scale = r < n ? -1 / mass[slots[r] * STRIDE] : 1;
    EACH(c, all) a[r][c] = scale * jacobian[AT(slots[r], slots[c])];
  }
  for (int k = all - 1; k >= n; --k)
    if (a[k][k] != 0) EACH(r, k) EACH(c, k) a[r][c] -= a[r][k] / a[k][k] * a[k][c];
  EACH(r, n) for (int c = n; c < UNKNOWNS; ++c) a[r][c] = 0;
  return n;
}

/* det(s - A) = p[n] s^n + ... + p[0], through the Hessenberg form, which overwrites A. */
WIDEST static void characteristic(int n, double a[UNKNOWNS][UNKNOWNS], double *p) {
  /* Whole rows, padded with zeros, make loops of a fixed length, which are the fastest. */
  double row[UNKNOWNS + 1], minors[UNKNOWNS + 1][UNKNOWNS + 1] = {{1}};
  for (int k = 1; k < n - 1; ++k) {
    int pivot = k;
    for (int c = k + 1; c < n; ++c) pivot = fabs(a[k - 1][c]) > fabs(a[k - 1][pivot]) ? c : pivot;
    if (a[k - 1][pivot] == 0) continue;
    if (pivot != k) {
      double kept;
      EACH(c, UNKNOWNS) kept = a[k][c], a[k][c] = a[pivot][c], a[pivot][c] = kept;
      EACH(r, n) kept = a[r][k], a[r][k] = a[r][pivot], a[r][pivot] = kept;
    }
    double weights[UNKNOWNS];
    EACH(c, UNKNOWNS) weights[c] = c > k ? a[k - 1][c] / a[k - 1][k] : 0;
    for (int r = k - 1; r < n; ++r) {
      const double entry = a[r][k];
      if (entry != 0) EACH(c, UNKNOWNS) a[r][c] -= entry * weights[c];
    }
    EACH(c, UNKNOWNS) row[c] = a[k][c];
    for (int r = k + 1; r < n; ++r)
      if (weights[r] != 0) EACH(c, UNKNOWNS) row[c] += weights[r] * a[r][c];
    EACH(c, UNKNOWNS) a[k][c] = row[c];
  }
  EACH(k, n) { /* the polynomial of each leading block, from those of the smaller ones */
    double beside = 1;
    row[0] = 0;
    EACH(d, UNKNOWNS) row[d + 1] = minors[k][d];
    for (int c = k; c >= 0 && beside != 0; beside *= c ? a[c - 1][c] : 0, --c) {
      const double weight = beside * a[k][c];
      EACH(d, UNKNOWNS + 1) row[d] -= weight * minors[c][d];
    }
    EACH(d, UNKNOWNS + 1) minors[k + 1][d] = row[d];
  }
  EACH(d, n + 1) p[d] = minors[n][d];
}

/* How many roots have a positive real part, or n + 1 if the table breaks down. */
OUTLINED int growing_roots(int n, const double *p) {
  double column[UNKNOWNS + 1];
  int count = 0;
  EACH(d, n + 1) column[d] = p[d];
  for (int d = n; d > 0; --d) {
    const double ratio = column[d] / column[d - 1];
    if (!isfinite(ratio) || ratio == 0) return n + 1;
    count += ratio < 0;
    for (int e = d - 2; e > 0; e -= 2) column[e] -= ratio * column[e - 1];
  }
  return count;
}

/* If the polynomial changes sign so many times on the positive axis, a bound on the last root that
   is within a factor of 1.5; otherwise zero. */
OUTLINED double last_real_root(int n, const double *p, int count, double least, double most) {
  int is_below = p[0] < 0;
  for (double s = least; s < 1.5 * most; s *= 1.5) {
    double value = 0;
    for (int d = n; d >= 0; --d) value = value * s + p[d];
    if ((value < 0) != is_below && !--count) return s;
    is_below = value < 0;
  }
  return 0;
}

/* Bring a node's note up to date. Growth too slow to show within the run does not count. A node
   that moves far in brief steps, as it does while it fires, is in the hands of error control. */
OUTLINED void look(const Growth *g, Note *note, const double *u, const double *jacobian,
                   const double *mass, const double *active, int due, double h, double time) {
  double a[UNKNOWNS][UNKNOWNS], p[UNKNOWNS + 1], size = 0, pairs = 0, decay = 0;
  const int n = rates_of(jacobian, mass, active, a);
  const double rate = note->rate, period = note->period;
  const double doubted = note->doubted ? note->doubted : time;
  note->rate = note->period = note->doubted = note->steps = note->brief = 0, note->time = time;
  EACH(r, UNKNOWNS) note->u[r] = u[r * STRIDE];
  EACH(r, n) EACH(c, n) size += fabs(a[r][c]);
  if (!isfinite(size)) return;
  /* An oscillation takes two modes, so this is about the most that its frequency's square can be. */
  EACH(r, n) EACH(c, r) pairs += fabs(a[r][r] * a[c][c]) + fabs(a[r][c] * a[c][r]);
  EACH(r, n) decay -= a[r][r];
  /* The fastest mode is no part of that, so it must be one that decays. */
  note->brief = pairs > 0 && decay > sqrt(pairs) ? 2 / sqrt(pairs) : 1e-300;
  if (due == MOVED_FAR && h < note->brief) return;
  EACH(r, n) a[r][r] -= g->slowest;
  characteristic(n, a, p);
  const int count = growing_roots(n, p);
  if (count && count <= n && (note->rate = last_real_root(n, p, count, g->slowest, size))) {
    note->longest = 1 / note->rate;
  } else if (count) {
    rates_of(jacobian, mass, active, a);
    EACH(r, n) EACH(c, n) g->matrix[r * n + c] = a[r][c];
    ((void (*)(int64_t))g->examine)(n);
    note->rate = g->matrix[0], note->longest = g->matrix[1], note->period = g->matrix[2];
  }
  /* The Jacobian swings with the oscillation, so one that grows may seem to decay at some phases. */
  if (!note->rate && due != MOVED_FAR && time - doubted < period)
    note->rate = rate, note->period = period, note->doubted = doubted;
}

INLINE void sound_alarms(const Model *m, int64_t i, const double *state, uint8_t *alarms) {
  double terms[(ALARMS + 1) * STRIDE];
  alarms_at(m, i, state, terms);
  EACH(k, ALARMS) alarms[k] |= terms[k * STRIDE] > 0;
}

/* Whether a step of size h, which led to this note, has damped what should have grown. */
INLINE int stepped_over(const Note *note, double h) {
  return h * note->rate > 1 && h > 2 * note->longest;
}
