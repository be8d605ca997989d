// Padded, periodic and sine transforms of many real lines at once: each SIMD lane carries another line, so the
// butterflies need no shuffles. Compiled once for each REAL and LANES. tables.py makes the tables, and library.py
// repeats the structures. docs/transforms.md has the mathematics.
#include <stddef.h>
#include <string.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") for
#define THRICE _Pragma("GCC unroll 3") for
enum { CACHE_LINE = 64, LARGEST_RADIX = 181, MOST_LEVELS = 24, LINE_INDICES = 4, LARGEST_GROUP = 4 };

typedef REAL Real;
typedef Real Vector __attribute__((vector_size(LANES * sizeof(Real))));
typedef double Doubles __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));
typedef struct { Vector re, im; } Complex;
typedef struct { Real re, im; } Root;

// A level cuts each block into `radix` blocks of `count` points, which lie `pitch` apart.
typedef struct { long radix, count, pitch; const Root *twiddles, *roots; } Level;
enum Kind { PADDED, PERIODIC, SINE, COSINE };
typedef struct {
  long kind, nodes, length, modes, parts, depth;
  Level levels[MOST_LEVELS];
  const int *point_slots, *mode_slots;  // where each point, and each mode, lies in the line that is transformed
  const Real *sines;
  long windows, window, head;  // a sine axis with too few nodes gains one in each window
  const Real *stretch;         // [window][window + 1], and three more zeros each way
} Axis;

// Lines are numbered in C order over `shape`. Each runs through all the pieces. Steps are in bytes.
typedef struct { char *start; long count, step, line_steps[LINE_INDICES]; } Piece;
typedef struct { long shape[LINE_INDICES], count; const Piece *pieces; } Lines;
// The user's array, a row for each line along x. What passes is multiplied by `scale`, and by `weights` or `mask`.
// A result also gets `source` times `diagonal`, or else times `shift`. Any pointer but the first may be null.
typedef struct {
  double *values;
  const double *weights, *source, *diagonal;
  const unsigned char *mask;
  double scale, shift;
  long adds;
} Rows;

// One transform serves one padded line, or two lines of another kind as its real and imaginary parts.
typedef struct {
  const Axis *axis;
  long width, parts;
  Complex *line;
  Vector **nodes[2], **modes[2][2];  // [line][node] and [line][cosine or sine part][mode]
  Vector *spare;                     // stands for every entry that does not exist
  Vector *stretched, **points[2];    // a sine axis's nodes after stretching
  const Vector *symbol;
  char **queue, **next, **hurry, **end;  // what the next line will touch, fetched while this one is transformed
  char *unused;
} Job;

// ---- Butterflies

INLINE Complex add(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex subtract(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex times(Complex a, Root w) { return (Complex){a.re * w.re - a.im * w.im, a.re * w.im + a.im * w.re}; }
INLINE Complex scaled(Complex a, Real s) { return (Complex){a.re * s, a.im * s}; }
// Swapping the parts before and after a step conjugates it, at no cost.
INLINE Complex swapped(Complex a) { return (Complex){a.im, a.re}; }

// The DFT of r points in place, with `t` as room. roots[m * step] is exp(-2 pi i m / r).
INLINE void odd_dft(Complex *x, Complex *t, int r, const Root *roots, int step) {
  t[0] = x[0];
  THRICE (int m = 1; m <= r / 2; m++) {
    t[m] = add(x[m], x[r - m]), t[r - m] = subtract(x[m], x[r - m]);
    x[0] = add(x[0], t[m]);
  }
  THRICE (int k = 1; k <= r / 2; k++) {
    Complex even = add(t[0], scaled(t[1], roots[k * step].re)), odd = scaled(t[r - 1], roots[k * step].im);
    for (int m = 2, power = k; m <= r / 2; m++) {
      power += power + k < r ? k : k - r;
      even = add(even, scaled(t[m], roots[power * step].re));
      odd = add(odd, scaled(t[r - m], roots[power * step].im));
    }
    x[k] = (Complex){even.re - odd.im, even.im + odd.re}, x[r - k] = (Complex){even.re + odd.im, even.im - odd.re};
  }
}

// (a - b) exp(-2 pi i m / r)
INLINE Complex turned_difference(Complex a, Complex b, int m, int r, Root root) {
  Complex d = subtract(a, b);
  if (m == 0) return d;
  if (4 * m == r) return (Complex){d.im, b.re - a.re};
  if (8 * m == r) return scaled((Complex){d.re + d.im, d.im - d.re}, root.re);
  if (8 * m == 3 * r) return scaled((Complex){d.re - d.im, d.re + d.im}, root.re);
  return times(d, root);
}

typedef void Dft(Complex *x, Complex *t, int r, const Root *roots, int step);
INLINE void even_dft(Complex *x, Complex *t, int r, const Root *roots, int step, Dft *half_dft) {
  int h = r / 2;
  UNROLLED (int m = 0; m < h; m++)
    t[m] = add(x[m], x[m + h]), t[m + h] = turned_difference(x[m], x[m + h], m, r, roots[m * step]);
  half_dft(t, x, h, roots, 2 * step), half_dft(t + h, x, h, roots, 2 * step);
  UNROLLED (int m = 0; m < h; m++) x[2 * m] = t[m], x[2 * m + 1] = t[m + h];
}

// With r known, all of these unroll into straight code on registers.
#define DFT(r, body) \
  INLINE void dft_##r(Complex *x, Complex *t, int points, const Root *roots, int step) { (void)points; body; }
#define ODD(r) DFT(r, odd_dft(x, t, r, roots, step))
#define EVEN(r, half) DFT(r, even_dft(x, t, r, roots, step, dft_##half))
ODD(1) ODD(3) ODD(5) ODD(7) EVEN(2, 1) EVEN(4, 2) EVEN(6, 3) EVEN(8, 4)

// A pass splits blocks, merges them, or does both around a multiplication by the symbol. It reads and writes
// the job's line, except that a padded transform's first and last passes go straight to its nodes and modes.
enum { SPLIT = 1, MERGE = 2, FILTER = SPLIT | MERGE, NODES = 4, MODES = 8 };
// `count` butterflies, `step` apart, from block number `block` on. Only leaves change block as they go.
typedef struct { const Level *level; Complex *x; long count, step, block, block_step; } Run;

INLINE char **fetch(char **next, int count) {
  UNROLLED (int k = 0; k < count; k++) __builtin_prefetch(next[k], 0, 2);
  return next + count;
}

INLINE void butterflies(Job *job, Run run, int pass, int r, Dft *dft, Complex *v, Complex *t) {
  const Root *roots = run.level->roots, *w = run.level->twiddles + run.block * r;
  const long pitch = run.level->pitch, legs = run.level->count;
  Vector **nodes = job->nodes[0], **cosines = job->modes[0][0], **sines = job->modes[0][1];
  const Vector *symbol = job->symbol;
  char **next = job->next, **end = job->end, **hurry = job->hurry;
  Complex *x = run.x;
  for (long j = 0, mode = run.block * r; j < run.count; j++, x += run.step, w += run.block_step * r, mode += r) {
    if (next < end) next = fetch(next, r);
    UNROLLED (int m = 0; m < r; m++) {
      if (pass == (SPLIT | NODES)) {
        Vector value = *nodes[j + m * legs];
        v[m] = m ? (Complex){value * w[m].re, value * w[m].im} : (Complex){value, -(Vector){0}};
      } else if (pass == (MERGE | MODES)) v[m] = (Complex){*sines[mode + m], *cosines[mode + m]};
      else if (pass & SPLIT) v[m] = m ? times(x[m * pitch], w[m]) : x[0];
      else v[m] = swapped(x[m * pitch]);
    }
    dft(v, t, r, roots, 1);
    if (next < hurry) next = fetch(next, r);
    if (pass == FILTER) {
      UNROLLED (int m = 0; m < r; m++) v[m] = (Complex){v[m].im * symbol[mode + m], v[m].re * symbol[mode + m]};
      dft(v, t, r, roots, 1);
    }
    UNROLLED (int m = 0; m < r; m++) {
      Complex result = pass & MERGE ? swapped(m ? times(v[m], w[m]) : v[0]) : v[m];
      if (pass == (MERGE | NODES)) *nodes[j + m * legs] = result.re;
      else if (pass == (SPLIT | MODES)) *cosines[mode + m] = result.re, *sines[mode + m] = result.im;
      else x[m * pitch] = result;
    }
  }
  job->next = next;
}

static __attribute__((noinline)) void any_odd_radix(Job *job, const Run *run, int pass) {
  Complex v[LARGEST_RADIX], t[LARGEST_RADIX];
  butterflies(job, *run, pass, run->level->radix, odd_dft, v, t);
}

#define RADIX(r, pass) case r: { Complex v[r], t[r]; butterflies(job, *run, pass, r, dft_##r, v, t); return; }
#define PASS(name, pass)                                                                                    \
  static __attribute__((noinline)) void name(Job *job, const Run *run) {                                    \
    switch (run->level->radix) {                                                                            \
      RADIX(2, pass) RADIX(3, pass) RADIX(4, pass) RADIX(5, pass) RADIX(6, pass) RADIX(7, pass) RADIX(8, pass) \
    }                                                                                                       \
    any_odd_radix(job, run, pass);                                                                          \
  }
PASS(split, SPLIT) PASS(split_nodes, SPLIT | NODES) PASS(split_to_modes, SPLIT | MODES) PASS(filter_leaves, FILTER)
PASS(merge, MERGE) PASS(merge_to_nodes, MERGE | NODES) PASS(merge_modes, MERGE | MODES)
typedef void Pass(Job *, const Run *);

// Depth first, so that each block is finished while it is in cache. `down` and `up` may be null.
static void descend(Job *job, const Level *level, Complex *x, long block, Pass *down, Pass *leaves, Pass *up) {
  Run run = {level, x, level->count, 1, block, 0};
  if (down) down(job, &run);
  if (level + 2 == job->axis->levels + job->axis->depth)
    leaves(job, &(Run){level + 1, x, level->radix, level->pitch, block * level->radix, 1});
  else for (long b = 0, first = block * level->radix; b < level->radix; b++)
    descend(job, level + 1, x + b * level->pitch, first + b, down ? split : NULL, leaves, up ? merge : NULL);
  if (up) up(job, &run);
}

// ---- One transform, from the job's nodes to its modes or back

static void transform(Job *job, Pass *down, Pass *leaves, Pass *up) {
  descend(job, job->axis->levels, job->line, 0, down, leaves, up);
}

// The real and imaginary parts of the line from two runs of nodes, and back.
static void gather(Job *job, Vector **re, Vector **im) {
  const int *slots = job->axis->point_slots;
  Complex *line = job->line;
  for (long j = 0, n = job->axis->length; j < n; j++) line[slots[j]] = (Complex){*re[j], *im[j]};
}
static void scatter(Job *job, Vector **re, Vector **im) {
  const int *slots = job->axis->point_slots;
  for (long j = 0, n = job->axis->length; j < n; j++) {
    Complex z = job->line[slots[j]];
    *re[j] = z.re, *im[j] = z.im;
  }
}

// Nodes past the length of a padded transform are its imaginary parts.
static void padded(Job *job, int pass) {
  long length = job->axis->length;
  int wraps = job->axis->nodes > length;
  if (wraps && pass & SPLIT) gather(job, job->nodes[0], job->nodes[0] + length);
  transform(job, pass & SPLIT ? wraps ? split : split_nodes : NULL,
            pass == FILTER ? filter_leaves : pass == SPLIT ? split_to_modes : merge_modes,
            pass & MERGE ? wraps ? merge : merge_to_nodes : NULL);
  if (wraps && pass & MERGE) scatter(job, job->nodes[0], job->nodes[0] + length);
}

// Twice mode k of each of two real lines, from their joint transform, and the way back.
typedef struct { Complex cosine, sine; } Parts;
INLINE Parts separate(const Complex *line, const int *slots, long n, long k) {
  Complex p = line[slots[k]], q = line[slots[k ? n - k : 0]];
  return (Parts){add(p, q), {p.im - q.im, q.re - p.re}};
}
INLINE void combine(Complex *line, const int *slots, long n, long k, Parts z) {
  line[slots[k]] = (Complex){z.cosine.re - z.sine.im, z.cosine.im + z.sine.re};
  line[slots[k ? n - k : 0]] = (Complex){z.cosine.re + z.sine.im, z.cosine.im - z.sine.re};
}
INLINE Complex get(Vector **const pair[2], long j) { return (Complex){*pair[0][j], *pair[1][j]}; }
INLINE void put(Vector **const pair[2], long j, Complex z) { *pair[0][j] = z.re, *pair[1][j] = z.im; }

static void periodic(Job *job, int pass) {
  const int *slots = job->axis->mode_slots;
  long n = job->axis->length;
  Complex *line = job->line;
  Vector **cosines[2] = {job->modes[0][0], job->modes[1][0]}, **sines[2] = {job->modes[0][1], job->modes[1][1]};
  if (pass == SPLIT) {
    gather(job, job->nodes[0], job->nodes[1]);
    transform(job, split, split, NULL);
    for (long k = 0; k <= n / 2; k++) {
      Parts z = separate(line, slots, n, k);
      put(cosines, k, z.cosine), put(sines, k, z.sine);
    }
  } else {
    for (long k = 0; k <= n / 2; k++) combine(line, slots, n, k, (Parts){get(cosines, k), get(sines, k)});
    transform(job, NULL, merge, merge);
    scatter(job, job->nodes[0], job->nodes[1]);
  }
}

// The symbols of two even kernels, which go on to negative offsets. Forward only.
static void cosine(Job *job, int pass) {
  (void)pass;
  const int *points = job->axis->point_slots, *slots = job->axis->mode_slots;
  Vector **modes[2] = {job->modes[0][0], job->modes[1][0]};
  Complex *line = job->line;
  line[0] = get(job->nodes, 0);
  for (long j = 1, n = job->axis->length; j <= n / 2; j++)
    line[points[j]] = line[points[n - j]] = add(get(job->nodes, j), get(job->nodes, n - j));
  transform(job, split, split, NULL);
  for (long k = 0; k < job->axis->modes; k++) put(modes, k, line[slots[k]]);
}

// Between the nodes and `stretched`, which has a point more in each window.
static void resample(Job *job, Vector **nodes, Vector *stretched, int pass) {
  const Axis *axis = job->axis;
  long size = axis->window, middle = axis->head + axis->windows * size;
  for (long j = axis->head ? 0 : middle; j < axis->nodes; j = j + 1 == axis->head ? middle : j + 1) {
    Vector *point = stretched + (j < middle ? j : j + axis->windows);
    if (pass == SPLIT) *point = *nodes[j]; else *nodes[j] = *point;
  }
  for (long window = 0; window < axis->windows; window++) {
    Vector **few = nodes + axis->head + window * size, *many = stretched + axis->head + window * (size + 1);
    // Four sums at a time, or each would wait for its last term.
    for (long i = 0, count = size + (pass == SPLIT); i < count; i += 4) {
      Vector sums[4] = {{0}};
      if (pass == SPLIT) for (long j = 0; j < size; j++)
        UNROLLED (int k = 0; k < 4; k++) sums[k] += axis->stretch[j * (size + 4) + i + k] * *few[j];
      else for (long j = 0; j <= size; j++)
        UNROLLED (int k = 0; k < 4; k++) sums[k] += axis->stretch[(i + k) * (size + 4) + j] * many[j];
      UNROLLED (int k = 0; k < 4; k++) if (i + k < count) *(pass == SPLIT ? many + i + k : few[i + k]) = sums[k];
    }
  }
}

// Point j meets its mirror image. The map is symmetric, so it serves both ways.
INLINE void reflect(Complex *near, Complex *far, Real sine) {
  Complex sum = scaled(add(*near, *far), sine), difference = scaled(subtract(*near, *far), (Real)0.5);
  *near = add(sum, difference), *far = subtract(sum, difference);
}

// After the reflection, the DFT's sine parts are the even modes, and its cosine parts the steps between odd ones.
static void sine(Job *job, int pass) {
  const Axis *axis = job->axis;
  const int *points = axis->point_slots, *slots = axis->mode_slots;
  const long n = axis->length;
  Complex *line = job->line, zero = {{0}, {0}}, odd = zero;
  Vector **nodes[2] = {job->points[0], job->points[1]}, **modes[2] = {job->modes[0][0], job->modes[1][0]};
  if (pass == SPLIT) {
    for (int i = 0; axis->windows && i < 2; i++) resample(job, job->nodes[i], job->stretched + i * n, pass);
    line[0] = zero;
    for (long j = 1; j <= n / 2; j++) {
      Complex near = get(nodes, j - 1), far = get(nodes, n - j - 1);
      reflect(&near, &far, axis->sines[j]);
      line[points[j]] = near, line[points[n - j]] = far;
    }
    transform(job, split, split, NULL);
    put(modes, 0, odd = line[slots[0]]);
    for (long k = 1; 2 * k < n; k++) {
      Parts z = separate(line, slots, n, k);
      put(modes, 2 * k - 1, z.sine);
      if (2 * k + 1 < n) put(modes, 2 * k, odd = add(odd, z.cosine));
    }
  } else {
    line[slots[n / 2]] = zero;
    for (long k = (n - 1) / 2; k > 0; k--) {
      if (2 * k + 1 < n) odd = add(odd, get(modes, 2 * k));
      combine(line, slots, n, k, (Parts){odd, get(modes, 2 * k - 1)});
    }
    line[slots[0]] = add(odd, get(modes, 0));
    transform(job, NULL, merge, merge);
    for (long j = 1; j <= n / 2; j++) {
      Complex near = line[points[j]], far = line[points[n - j]];
      reflect(&near, &far, axis->sines[j]);
      put(nodes, j - 1, near), put(nodes, n - j - 1, far);
    }
    for (int i = 0; axis->windows && i < 2; i++) resample(job, job->nodes[i], job->stretched + i * n, pass);
  }
}

static void run_transform(Job *job, int pass) {
  static void (*const kinds[])(Job *, int) = {padded, periodic, sine, cosine};
  *job->spare = (Vector){0};
  kinds[job->axis->kind](job, pass);
}

// ---- Finding lines in memory

// The gaps spread the arrays over the cache's sets, and let the sanitizer see an overrun.
static void *take(Job *job, long bytes) {
  char *start = job->unused;
  job->unused += (bytes / CACHE_LINE + 3) * CACHE_LINE;
  ASAN_POISON_MEMORY_REGION(start, job->unused - start);
  ASAN_UNPOISON_MEMORY_REGION(start, bytes);
  return start;
}

// Pointers for `count` entries, all to the spare.
static Vector **table(Job *job, long count) {
  Vector **entries = take(job, count * sizeof *entries), *spare = job->spare;
  for (long j = 0; j < count; j++) entries[j] = spare;
  return entries;
}

INLINE void point_at(Vector **entries, Vector *start, long count) {
  for (long j = 0; j < count; j++) entries[j] = start + j;
}

static long queue_length(const Axis *axis) { return 16 * (axis->length + LANES); }

// For a line, its stretched points, the spectra of a group, the tables, the stage, the queue, and gaps between them.
long scratch_bytes(const Axis *axis) {
  long points = axis->length + axis->levels[0].radix + LANES;
  return points * ((4 + 2 * LARGEST_GROUP) * sizeof(Vector) + 10 * sizeof(void *) + 2 * LANES * sizeof(double))
       + (queue_length(axis) + LARGEST_RADIX) * sizeof(void *) + 64 * CACHE_LINE;
}

static Job start(const Axis *axis, char *scratch) {
  Job job = {.axis = axis, .width = axis->kind == PADDED ? 1 : 2, .parts = axis->parts, .unused = scratch};
  long n = axis->length;
  job.spare = take(&job, sizeof(Vector));
  job.line = take(&job, axis->levels[0].radix * axis->levels[0].pitch * sizeof(Complex));
  job.stretched = take(&job, axis->windows ? 2 * n * sizeof(Vector) : 0);
  for (int i = 0; i < job.width; i++) {
    job.points[i] = job.nodes[i] = table(&job, 2 * n + LANES);
    if (axis->windows) point_at(job.points[i] = table(&job, n), job.stretched + i * n, n);
    for (int part = 0; part < job.parts; part++) job.modes[i][part] = table(&job, axis->modes + LANES);
  }
  job.queue = job.next = job.end = take(&job, (queue_length(axis) + LARGEST_RADIX) * sizeof(void *));
  return job;
}

INLINE char *start_of(const Lines *lines, const Piece *piece, long line) {
  char *at = piece->start;
  unsigned rest = line;
  for (int i = LINE_INDICES - 1; rest; rest /= (unsigned)lines->shape[i--])
    at += rest % (unsigned)lines->shape[i] * piece->line_steps[i];
  return at;
}

// A line from `last` on is not there.
static void locate(Job *job, const Lines *lines, long line, long last, Vector **entries) {
  for (const Piece *piece = lines->pieces; piece < lines->pieces + lines->count; entries += piece++->count) {
    char *at = line < last ? start_of(lines, piece, line) : (char *)job->spare;
    for (long j = 0, count = piece->count, step = line < last ? piece->step : 0; j < count; j++)
      entries[j] = (Vector *)(at + j * step);
  }
}

static void expect(Job *job, const void *start, long count, long step) {
  if (step < CACHE_LINE) count = (count * step + CACHE_LINE - 1) / CACHE_LINE, step = CACHE_LINE;
  char **end = job->end;
  if (end + count > job->queue + queue_length(job->axis)) return;
  for (long j = 0; j < count; j++) end[j] = (char *)start + j * step;
  job->end += count;
}

static void expect_lines(Job *job, const Lines *lines, long first, long count, long last) {
  for (long line = first; line < first + count && line < last; line++)
    for (const Piece *piece = lines->pieces; piece < lines->pieces + lines->count; piece++)
      expect(job, start_of(lines, piece, line), piece->count, piece->step);
}

// Each pass fetches a cache line for each point, or two while it must hurry to finish within so many transforms.
static void pace(Job *job, long transforms) {
  long count = job->end - job->queue, hurried = 2 * (count - transforms * job->axis->depth * job->axis->length);
  job->next = job->queue, job->hurry = job->queue + (hurried < 0 ? 0 : hurried < count ? hurried : count);
}

// ---- Sweeps along y and z, where the lanes are modes along x

void sweep_lines(const Axis *axis, char *scratch, long first, long last, const Lines *nodes, const Lines *parts,
                 long pass) {
  Job job = start(axis, scratch);
  for (long line = first; line < last; line += job.width) {
    job.end = job.queue;
    expect_lines(&job, nodes, line + job.width, job.width, last);
    for (int part = 0; part < job.parts; part++) expect_lines(&job, parts + part, line + job.width, job.width, last);
    pace(&job, 1);
    for (int i = 0; i < job.width; i++) {
      locate(&job, nodes, line + i, last, job.nodes[i]);
      for (int part = 0; part < job.parts; part++) locate(&job, parts + part, line + i, last, job.modes[i][part]);
    }
    run_transform(&job, pass);
  }
}

// `spectra` is [part][mode], and so is `symbol`. Each bit of a part's number tells a sine part along one axis, and
// multiplies like an imaginary unit of its own.
INLINE void multiply(Vector *spectra, long pitch, const Vector *symbol, long modes, const int parts) {
  for (long k = 0; k < modes; k++) {
    Vector sums[2 * LARGEST_GROUP] = {{0}};
    UNROLLED (int a = 0; a < parts; a++) UNROLLED (int b = 0; b < parts; b++) {
      Vector product = symbol[a * modes + k] * spectra[b * pitch + k];
      sums[a ^ b] += __builtin_parity(a & b) ? -product : product;
    }
    UNROLLED (int a = 0; a < parts; a++) spectra[a * pitch + k] = sums[a];
  }
}

INLINE const Vector *symbol_of(const Lines *symbols, const char *symbol, long line) {
  return (const Vector *)(symbol + (start_of(symbols, symbols->pieces, line) - symbols->pieces->start));
}

// Between `count` lines and `spectra`, which is [line][part][mode].
static void transform_group(Job *job, const Lines *nodes, long first, long count, long last, Vector *spectra,
                            int pass) {
  long modes = job->axis->modes;
  for (long done = 0; done < count; done += job->width) {
    // A lone transform finds its tables as it left them.
    for (int i = 0; i < job->width && (pass == SPLIT || count > job->width); i++) {
      locate(job, nodes, first + done + i, last, job->nodes[i]);
      for (int part = 0; part < job->parts; part++)
        point_at(job->modes[i][part], spectra + ((done + i) * job->parts + part) * (modes | 1), modes);
    }
    run_transform(job, pass);
  }
}

// Transform, multiply and transform back. With a `group` of 0 each line has a real symbol. Otherwise so many lines
// in a row are the parts of one mode along the other axes, and share a symbol with all their parts.
// `symbols` gives only the steps from line to line in `symbol`.
void filter_lines(const Axis *axis, char *scratch, long first, long last, const Lines *nodes, const Lines *symbols,
                  const char *symbol, long group) {
  Job job = start(axis, scratch);
  long together = group > job.width ? group : job.width, modes = axis->modes, pitch = modes | 1;
  long parts = group ? group * job.parts : 1;
  Vector *spectra = take(&job, together * job.parts * pitch * sizeof(Vector));
  for (long line = first; line < last; line += together) {
    job.end = job.queue;
    expect_lines(&job, nodes, line + together, together, last);
    for (long ahead = line + together; ahead < line + 2 * together && ahead < last; ahead++) {
      const Vector *next = symbol_of(symbols, symbol, ahead);
      if (next != symbol_of(symbols, symbol, ahead - 1)) expect(&job, next, modes * parts, sizeof(Vector));
    }
    pace(&job, 2 * together / job.width);
    if (axis->kind == PADDED && !group) {
      locate(&job, nodes, line, last, job.nodes[0]);
      job.symbol = symbol_of(symbols, symbol, line);
      run_transform(&job, FILTER);
      continue;
    }
    transform_group(&job, nodes, line, together, last, spectra, SPLIT);
    for (long part = 0; part < together * job.parts; part += parts) {
      long own = line + part / job.parts;
      Vector *spectrum = spectra + part * pitch;
      if (own >= last) memset(spectrum, 0, parts * pitch * sizeof *spectrum);
      else if (parts == 1) multiply(spectrum, pitch, symbol_of(symbols, symbol, own), modes, 1);
      else if (parts == 2) multiply(spectrum, pitch, symbol_of(symbols, symbol, own), modes, 2);
      else if (parts == 4) multiply(spectrum, pitch, symbol_of(symbols, symbol, own), modes, 4);
      else multiply(spectrum, pitch, symbol_of(symbols, symbol, own), modes, 8);
    }
    transform_group(&job, nodes, line, together, last, spectra, MERGE);
  }
}

// ---- The sweep along x, where the lanes are rows, and tiles are transposed on their way in and out

#define EACH_2(f, s, k) f(k, s), f(k + 1, s)
#define EACH_4(f, s, k) EACH_2(f, s, k), EACH_2(f, s, k + 2)
#define EACH_8(f, s, k) EACH_4(f, s, k), EACH_4(f, s, k + 4)
#define EACH_16(f, s, k) EACH_8(f, s, k), EACH_8(f, s, k + 8)
#define EACH_OF(lanes, f, s) EACH_##lanes(f, s, 0)
#define EACH_LANE(lanes, f, s) EACH_OF(lanes, f, s)
#define LOW(k, s) (((k) & (s) ? LANES + (k) - (s) : (k)) % (2 * LANES))
#define HIGH(k, s) (((k) & (s) ? LANES + (k) : (k) + (s)) % (2 * LANES))
#ifdef __clang__
#define SHUFFLE(a, b, f, s) __builtin_shufflevector(a, b, EACH_LANE(LANES, f, s))
#else
typedef __typeof__(((Vector){0} < 0)[0]) Indices __attribute__((vector_size(sizeof(Vector))));
#define SHUFFLE(a, b, f, s) __builtin_shuffle(a, b, (Indices){EACH_LANE(LANES, f, s)})
#endif
#define SWAP_BLOCKS(v, s)                                           \
  UNROLLED (int i = 0; i + s < LANES; i++) if (!(i & s)) {          \
    Vector a = v[i], b = v[i + s];                                  \
    v[i] = SHUFFLE(a, b, LOW, s), v[i + s] = SHUFFLE(a, b, HIGH, s); \
  }
INLINE void transpose(Vector *v) { SWAP_BLOCKS(v, 1) SWAP_BLOCKS(v, 2) SWAP_BLOCKS(v, 4) SWAP_BLOCKS(v, 8) }

// Between LANES rows of at least LANES values, and the entries of a line. The last block overlaps the one before.
static void move_rows(double *rows, long length, double scale, Vector **entries, int pass) {
  for (long block = 0; block < length; block += LANES) {
    long j = block + LANES <= length ? block : length - LANES;
    Vector v[LANES];
    if (pass == SPLIT) {
      UNROLLED (int i = 0; i < LANES; i++)
        v[i] = __builtin_convertvector(*(Doubles *)(rows + i * length + j) * scale, Vector);
      transpose(v);
      UNROLLED (int i = 0; i < LANES; i++) *entries[j + i] = v[i];
    } else {
      UNROLLED (int i = 0; i < LANES; i++) v[i] = *entries[j + i];
      transpose(v);
      UNROLLED (int i = 0; i < LANES; i++)
        *(Doubles *)(rows + i * length + j) = __builtin_convertvector(v[i], Doubles) * scale;
    }
  }
}

// Tiles that are short, weighted or added go by way of `stage`.
static void move_tile(Job *job, const Rows *rows, long first, long count, double *restrict stage, Vector **entries,
                      int pass) {
  long n = job->axis->nodes, length = n < LANES ? LANES : n;
  if (count == LANES && n == length && !rows->weights && !rows->mask && !rows->source && !rows->adds) {
    move_rows(rows->values + first * n, n, rows->scale, entries, pass);
    return;
  }
  if (pass == MERGE) move_rows(stage, length, rows->scale, entries, pass);
  else if (count < LANES || n < length) memset(stage, 0, LANES * length * sizeof *stage);
  for (long i = 0, at = first * n; i < count; i++, at += n) {
    double *row = stage + i * length, *values = rows->values + at;
    const double *weights = rows->weights, *source = rows->source, *diagonal = rows->diagonal, shift = rows->shift;
    const unsigned char *mask = rows->mask;
    if (pass == SPLIT) memcpy(row, values, n * sizeof *row);
    if (weights) for (long j = 0; j < n; j++) row[j] *= weights[at + j];
    if (mask) for (long j = 0; j < n; j++) row[j] *= mask[at + j];
    if (diagonal) for (long j = 0; j < n; j++) row[j] += diagonal[at + j] * source[at + j];
    else if (source) for (long j = 0; j < n; j++) row[j] += shift * source[at + j];
    if (rows->adds) for (long j = 0; j < n; j++) values[j] += row[j];
    else if (pass == MERGE) memcpy(values, row, n * sizeof *row);
  }
  if (pass == SPLIT) move_rows(stage, length, rows->scale, entries, pass);
}

// Between a line's modes and the LANES rows from `row` on, of which `count` exist, in blocks of LANES modes.
static void move_modes(Vector **modes, const Lines *blocks, long row, long count, int pass) {
  for (const Piece *piece = blocks->pieces; piece < blocks->pieces + blocks->count; piece++)
    for (long block = 0; block < piece->count; block++, modes += LANES) {
      Vector v[LANES], *stored = (Vector *)(piece->start + block * piece->step) + row;
      if (pass == SPLIT) {
        UNROLLED (int i = 0; i < LANES; i++) v[i] = *modes[i];
        transpose(v);
        UNROLLED (int i = 0; i < LANES; i++) stored[i] = v[i];
        // A missing row holds its partner's rounding errors, which no symbol would scale down.
        for (long i = count > 0 ? count : 0; i < LANES; i++) stored[i] = (Vector){0};
      } else {
        UNROLLED (int i = 0; i < LANES; i++) v[i] = stored[i];
        transpose(v);
        UNROLLED (int i = 0; i < LANES; i++) *modes[i] = v[i];
      }
    }
}

static void expect_rows(Job *job, const Rows *rows, long first, long last) {
  long n = job->axis->nodes, count = (last - first < job->width * LANES ? last - first : job->width * LANES) * n;
  if (count <= 0) return;
  expect(job, rows->values + first * n, count, sizeof(double));
  if (rows->weights) expect(job, rows->weights + first * n, count, sizeof(double));
  if (rows->source) expect(job, rows->source + first * n, count, sizeof(double));
  if (rows->diagonal) expect(job, rows->diagonal + first * n, count, sizeof(double));
  if (rows->mask) expect(job, rows->mask + first * n, count, 1);
}

static void expect_modes(Job *job, const Lines *parts, long first, long last) {
  for (int part = 0; first < last && part < job->parts; part++)
    for (const Piece *piece = parts[part].pieces; piece < parts[part].pieces + parts[part].count; piece++)
      for (long block = 0; block < piece->count; block++)
        expect(job, (Vector *)(piece->start + block * piece->step) + first, job->width * LANES, sizeof(Vector));
}

// Nodes are transposed straight to where the transform wants them, and a padded one's modes stay where it leaves them.
static void place_in_line(Job *job) {
  const Axis *axis = job->axis;
  for (int i = 0; i < job->width; i++) {
    for (long j = 0; j < axis->nodes; j++) {
      long wraps = j >= axis->length;
      Complex *point = job->line + axis->point_slots[j + (axis->kind == SINE) - wraps * axis->length];
      job->nodes[i][j] = i || wraps ? &point->im : &point->re;
    }
    for (int part = 0; axis->kind != PADDED && part < job->parts; part++)
      point_at(job->modes[i][part], take(job, axis->modes * sizeof(Vector)), axis->modes);
  }
  for (long k = 0; axis->kind == PADDED && k < axis->modes; k++) {
    Complex *mode = job->line + axis->point_slots[k];
    job->modes[0][0][k] = &mode->re, job->modes[0][1][k] = &mode->im;
  }
}

// The entries of `parts` are blocks of modes. Its lines, the rows, are consecutive, and fill whole pairs of tiles.
void sweep_rows(const Axis *axis, char *scratch, long first, long last, const Rows *rows, const Lines *parts,
                long pass) {
  Job job = start(axis, scratch);
  long tile = job.width * LANES;
  double *stage = take(&job, LANES * (axis->nodes + LANES) * sizeof *stage);
  place_in_line(&job);
  for (long row = first; row < last; row += tile) {
    job.end = job.queue;
    if (pass == SPLIT) expect_modes(&job, parts, row, last), expect_rows(&job, rows, row + tile, last);
    else expect_rows(&job, rows, row, last), expect_modes(&job, parts, row + tile, last);
    pace(&job, 1);
    for (int transformed = 0; transformed < 2; transformed++) {
      if (transformed) run_transform(&job, pass);
      for (long i = 0, at = row; i < job.width; i++, at += LANES) {
        long count = last - at < LANES ? last - at : LANES;
        if (transformed == (pass == MERGE)) move_tile(&job, rows, at, count, stage, job.nodes[i], pass);
        else for (int part = 0; part < job.parts; part++) move_modes(job.modes[i][part], parts + part, at, count, pass);
      }
    }
  }
}

// ---- For the loader

const char *source_digest(void) { return SOURCE_DIGEST; }

// In bytes. The processor and the operating system must both allow them.
long widest_vectors(void) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") ? 64 : 32;
#endif
  return 16;
}
