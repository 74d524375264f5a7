/* What Python passes to the loops. library.py reads this file, so keep one member to a line. */

#include <stdint.h>

typedef struct {
  const double *fixed; /* the entries of the expansion and the combination, then the constants */
  const double *controls;
  const uintptr_t *coefficients; /* the address of each nodal array */
} Values;

typedef struct {
  int64_t count;
  int64_t owned;
  const double *volume;
  const double *start;   /* (node, field) */
  const double *factors; /* (node, factor) */
  const double *u;       /* (node, unknown) */
  double *state;         /* (node, field) */
} Nodes;

typedef struct {
  int64_t edges;
  const int32_t *ends;   /* (edge, 2) */
  const double *weights; /* (edge, medium) */
  int64_t entries;       /* of the mass matrix */
  const int32_t *mass_ends;
  const double *mass;
} Graph;

typedef struct {
  int64_t entries; /* none, where every edge carries the mean of its ends */
  const int64_t *starts;
  const int32_t *nodes;
  const double *weights; /* (entry, medium) */
} Stencils;

typedef struct {
  int64_t count;
  double *values;      /* (node, its quantities, factors and slopes) */
  double *reaction;    /* (node, equation, unknown) */
  double *storage;     /* (node, unknown) */
  const uint8_t *held; /* (node, equation) */
  int64_t with_gradients;
} Linearisation;

typedef struct {
  const double *given; /* (node, unknown): du/dt, or the vector to multiply */
  int64_t has_rate;    /* or du/dt is zero */
  const double *shift;
  double *quantities;  /* work space */
  double *terms;       /* work space */
  double *balances;    /* work space */
  double *equations;   /* (node, equation) */
} Work;

typedef struct {
  int64_t times;
  int64_t fields_only;    /* or all that is observed, which begins with the fields */
  const double *controls; /* (time, control) */
  const double *u;        /* (time, node, unknown) */
  double *values;         /* (quantity, time, node) */
  double *rises;          /* (gradient, time, edge) */
} Snapshots;

typedef struct {
  int64_t count;
  int64_t corners;      /* of one cell */
  int64_t edges;        /* of one cell */
  const int32_t *nodes; /* (cell, corner) */
  const int64_t *ends;  /* (edge, 2): the corners that each joins */
  const double *x;      /* (node, 3) */
} Cells;

/* By unknown; see Allowances in interface.py. */
typedef struct {
  const int64_t *columns;
  const int64_t *partners;
  const double *per_size;
  const double *low;
  const double *high;
  const double *least;
} Allowances;

typedef struct {
  double tolerance;
  double slowest;       /* the least rate of growth that counts */
  int64_t follows_time;
  double *notes;        /* a Note of growth.c for each owned node */
  double *tracks;       /* a Track of windows.c for each, if any term may have a window */
  uint8_t *alarms;      /* whether each of LawSet.alarms has gone off */
  double *matrix;       /* work space, in which `examine` finds a matrix and leaves its findings */
  int64_t examine;      /* the address of a function of the matrix's size */
} Growth;

typedef struct {
  double start;
  double span;
  double shift;
  int64_t follows_time;
  const double *slopes;   /* of the controls in time */
  const double *mass;     /* (node, unknown): the diagonal of the storage */
  const uint8_t *held;    /* (node, unknown) */
  const double *forcing;  /* (node, moved unknown): what transport brings at the start */
  const double *bending;  /* its slope in time */
  double *u;              /* (node, unknown), at the start and then at the end */
  double *steps;          /* each node's next step */
  double *losses;         /* (node, moved unknown): the equations' nodal terms near the end */
  double *reaction;       /* (node, moved, moved), with the followers eliminated */
  double *response;       /* (node, follower, moved) */
  int64_t *counts;        /* of steps: in all, and the most of any node; then 1 for a failure */
} Stepping;

typedef struct {
  int64_t quantities;
  int64_t moments;
  int64_t nodes;
  int64_t stride;           /* the nodes in `values`, ghosts too */
  const int64_t *columns;   /* of the quantities in `values` */
  const int64_t *numbers;   /* of the nodes in the result */
  const double *times;
  const double *befores;    /* the time of the moment that was passed before each, or NaN */
  const uint8_t *is_passed;
  const uint8_t *is_saved;
  const double *errors;     /* (quantity, moment, 3): the least, a share of the value, the most */
  const double *values;     /* (stored quantity, moment, node) */
  double *fans;             /* a Fan of passages.c for each quantity and node */
} Passages;
