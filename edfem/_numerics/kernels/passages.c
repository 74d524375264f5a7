/* The values that straight lines would miss; see _simulation/observers/arrivals.py. */

/* From its last knot, a value has a fan of slopes that pass near all steps since. */
typedef struct {
  double time, knot, least, most, last;
} Fan;

/* Pass the moments in turn. `counts` gets how many rows each quantity has added to `notes`. */
void pass_moments(const Values *values, const Passages *p, double *notes, int64_t *counts) {
  EACH(q, p->quantities) EACH(t, p->moments) {
    const double time = p->times[t], before = p->befores[t];
    const double *errors = p->errors + 3 * (q * p->moments + t);
    const double *given = p->values + (p->columns[q] * p->moments + t) * p->stride;
    const int is_saved = p->is_saved[t], is_first = isnan(before);
    if (!p->is_passed[t]) continue;
    EACH(i, p->nodes) {
      Fan *fan = (Fan *)p->fans + q * p->nodes + i;
      const double value = given[i], span = time - fan->time, rise = value - fan->knot;
      double error = errors[1] * fabs(value);
      error = error < errors[2] ? error : errors[2], error = error > errors[0] ? error : errors[0];
      const int is_missed = !is_first && (rise < fan->least * span || rise > fan->most * span);
      /* A run that resumes has lost its fans. */
      if (is_missed || (is_first && !is_saved && !isnan(value) && isfinite(error))) {
        *notes++ = is_first ? time : before, *notes++ = p->columns[q], *notes++ = p->numbers[i];
        *notes++ = is_first ? value : fan->last, ++counts[q];
        *fan = (Fan){before, fan->last, -INFINITY, INFINITY, value};
      }
      if (is_saved || is_first) {
        *fan = (Fan){time, value, -INFINITY, INFINITY, value};
        continue;
      }
      const double per_span = 1 / (time - fan->time), slope = (value - fan->knot) * per_span;
      const double least = slope - error * per_span, most = slope + error * per_span;
      fan->least = least > fan->least ? least : fan->least;
      fan->most = most < fan->most ? most : fan->most, fan->last = value;
    }
  }
}
