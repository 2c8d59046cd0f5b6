/* The tracker's hot loops: sample, correlate and align 16x16 patches.
 * in_numpy.py and curvature.py have the same arithmetic in NumPy, and document it. */
#include "../../kernel.h"

#define SIDE 16
#define AREA (SIDE * SIDE)
#define HALF 7.5f
#define EACH(i) for (int i = 0; i < AREA; i++)
#define ALIGNED __attribute__((aligned(64)))

typedef struct { const uint8_t *data; int width, height; } Image;
typedef struct { float weight[AREA], u[AREA], v[AREA]; } Grid;
typedef float Sum __attribute__((vector_size(32), aligned(4)));

INLINE float dot(const float *a, const float *b) {
  /* Four sums in flight hide the latency of the additions. */
  const Sum *x = (const Sum *)a, *y = (const Sum *)b;
  Sum s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
  for (int i = 0; i < AREA / 8; i += 4) {
    s0 += x[i] * y[i];
    s1 += x[i + 1] * y[i + 1];
    s2 += x[i + 2] * y[i + 2];
    s3 += x[i + 3] * y[i + 3];
  }
  Sum s = (s0 + s1) + (s2 + s3);
  return ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
}

/* Written so that NaN becomes zero: no coordinate can lead outside the image. */
INLINE float clamp(float x, float high) {
  x = x > 0 ? x : 0;
  return x < high ? x : high;
}

INLINE void sample_upright(Image image, float x, float y, float *restrict out) {
  int column = (int)x, row = (int)y;
  float a = x - column, b = y - row, across[AREA + SIDE] ALIGNED;
  const uint8_t *line = image.data + row * image.width + column;
  for (int r = 0; r <= SIDE; r++, line += image.width) {
#pragma omp simd
    for (int c = 0; c < SIDE; c++) across[r * SIDE + c] = line[c] + a * (line[c + 1] - line[c]);
  }
  EACH(i) out[i] = across[i] + b * (across[i + SIDE] - across[i]);
}

/* `bow` holds what the patch's curvature adds to each x and then to each y. It is NULL for a flat patch. */
INLINE void sample(Image image, const Grid *grid, const float *warp, const float *bow, float *restrict out) {
  float left = warp[2] - HALF, top = warp[5] - HALF;
  if (!bow && warp[0] == 1 && warp[1] == 0 && warp[3] == 0 && warp[4] == 1 && left >= 0 && top >= 0 &&
      left < image.width - SIDE && top < image.height - SIDE) {
    sample_upright(image, left, top, out);
    return;
  }
  float a[AREA] ALIGNED, b[AREA] ALIGNED;
  int32_t at[AREA] ALIGNED;
  uint16_t upper[AREA] ALIGNED, lower[AREA] ALIGNED;
  EACH(i) {
    float x = clamp(warp[0] * grid->u[i] + warp[1] * grid->v[i] + warp[2] + (bow ? bow[i] : 0), image.width - 1.01f);
    float y = clamp(warp[3] * grid->u[i] + warp[4] * grid->v[i] + warp[5] + (bow ? bow[AREA + i] : 0), image.height - 1.01f);
    int column = (int)x, row = (int)y;
    a[i] = x - column, b[i] = y - row, at[i] = row * image.width + column;
  }
#pragma GCC unroll 8
  EACH(i) {
    memcpy(upper + i, image.data + at[i], 2);
    memcpy(lower + i, image.data + at[i] + image.width, 2);
  }
  EACH(i) {
    int p = upper[i] & 255, q = upper[i] >> 8, r = lower[i] & 255, s = lower[i] >> 8; /* little endian */
    float above = p + a[i] * (q - p), below = r + a[i] * (s - r);
    out[i] = above + b[i] * (below - above);
  }
}

/* Take the mean out and the window in. Returns the patch's length. The weights' squares sum to one. */
INLINE float centre(const Grid *grid, float *restrict patch) {
  EACH(i) patch[i] *= grid->weight[i];
  float mean = dot(patch, grid->weight);
  EACH(i) patch[i] -= mean * grid->weight[i];
  return sqrtf(dot(patch, patch) + 1e-6f);
}

INLINE float normalise(const Grid *grid, const float *patch, float *restrict unit) {
  memcpy(unit, patch, sizeof(float) * AREA);
  float length = centre(grid, unit), scale = 1 / length;
  EACH(i) unit[i] *= scale;
  return length;
}

INLINE void invert(float m[6][6], const int n) {
  for (int k = 0; k < n; k++) {
    float pivot = 1 / m[k][k];
    m[k][k] = 1;
    for (int j = 0; j < n; j++) m[k][j] *= pivot;
    for (int i = 0; i < n; i++) {
      if (i == k) continue;
      float factor = m[i][k];
      m[i][k] = 0;
      for (int j = 0; j < n; j++) m[i][j] -= factor * m[k][j];
    }
  }
}

INLINE void align(Image image, const Grid *grid, const float *patch, float *warp, const float *bow, const int n,
                  float stiffness, int iterations, float tolerance, float *fit) {
  float unit[AREA] ALIGNED, seen[AREA] ALIGNED, basis[6][AREA] ALIGNED, inverse[6][6], bent[6] = {0};
  float scale = 0.5f / normalise(grid, patch, unit), correlation = 0;
  for (int i = 0; i < SIDE; i++) basis[0][i] = basis[1][i] = basis[0][AREA - 1 - i] = basis[1][AREA - 1 - i] = 0;
  for (int i = SIDE; i < AREA - SIDE; i++) {
    basis[0][i] = (patch[i + 1] - patch[i - 1]) * scale * grid->weight[i];
    basis[1][i] = (patch[i + SIDE] - patch[i - SIDE]) * scale * grid->weight[i];
  }
  if (n == 6) EACH(i) {
    basis[2][i] = basis[0][i] * grid->u[i], basis[3][i] = basis[0][i] * grid->v[i];
    basis[4][i] = basis[1][i] * grid->u[i], basis[5][i] = basis[1][i] * grid->v[i];
  }
  for (int k = 0; k < n; k++) {
    float offset = dot(basis[k], grid->weight), gain = dot(basis[k], unit);
    EACH(i) basis[k][i] -= offset * grid->weight[i] + gain * unit[i];
    for (int j = 0; j <= k; j++) inverse[k][j] = inverse[j][k] = dot(basis[k], basis[j]);
    inverse[k][k] += k < 2 ? 1e-5f : stiffness;
  }
  invert(inverse, n);

  for (int iteration = 0; iteration < iterations; iteration++) {
    sample(image, grid, warp, bow, seen);
    float shrink = 1 / centre(grid, seen), pull[6], step[6] = {0};
    correlation = dot(seen, unit) * shrink;
    for (int k = 0; k < n; k++) pull[k] = dot(basis[k], seen) * shrink - (k < 2 ? 0 : stiffness * bent[k]);
    for (int k = 0; k < n; k++)
      for (int j = 0; j < n; j++) step[k] += inverse[k][j] * pull[j];
    for (int k = 2; k < n; k++) bent[k] += step[k];
    for (float *row = warp; row < warp + 6; row += 3) {
      float p = row[0], q = row[1];
      row[0] -= p * step[2] + q * step[4];
      row[1] -= p * step[3] + q * step[5];
      row[2] -= p * step[0] + q * step[1];
    }
    if (step[0] * step[0] + step[1] * step[1] < tolerance * tolerance) break;
  }
  fit[0] = correlation, fit[1] = inverse[0][0], fit[2] = fit[3] = inverse[0][1], fit[4] = inverse[1][1];
}

/* An image and its width, as two arguments. */
INLINE Image image_of(const Argument *a) { return (Image){a[0].data, a[1].number, a[0].count / (int)a[1].number}; }

/* (image, width, grid, warps; patches) */
EXPORT void vio_sample(PyObject *tuple) {
  Argument a[5];
  if (!unpack(tuple, "10444", a)) return;
  const float *warps = a[3].data;
  float *patches = a[4].data;
  for (int k = 0; k < a[3].count / 6; k++) sample(image_of(a), a[2].data, warps + 6 * k, NULL, patches + AREA * k);
}

/* (image, width, grid, patches, centres; scores) */
EXPORT void vio_correlate(PyObject *tuple) {
  Argument a[6];
  if (!unpack(tuple, "104444", a)) return;
  Image image = image_of(a);
  const Grid *grid = a[2].data;
  const float *patches = a[3].data, *centres = a[4].data;
  float *scores = a[5].data, unit[AREA] ALIGNED, seen[AREA] ALIGNED;
  int count = a[3].count / AREA;
  for (int k = 0; k < count; k++) {
    normalise(grid, patches + AREA * k, unit);
    for (int j = 0; j < a[5].count / count; j++, centres += 2) {
      const float warp[6] = {1, 0, centres[0], 0, 1, centres[1]};
      sample(image, grid, warp, NULL, seen);
      float length = centre(grid, seen);
      *scores++ = dot(seen, unit) / length;
    }
  }
}

/* (image, width, grid, patches, warps, curvatures, stiffness, iterations, tolerance; fits) */
EXPORT void vio_align(PyObject *tuple) {
  Argument a[10];
  if (!unpack(tuple, "1044440004", a)) return;
  Image image = image_of(a);
  const Grid *grid = a[2].data;
  const float *patches = a[3].data, *c = a[5].data, *u = grid->u, *v = grid->v;
  float *warps = a[4].data, *fits = a[9].data, stiffness = a[6].number, tolerance = a[8].number, bow[2 * AREA] ALIGNED;
  for (int k = 0; k < a[4].count / 6; k++, patches += AREA, warps += 6, fits += 5) {
    for (int axis = 0; axis < 2; axis++, c += 4)
      EACH(i) bow[axis * AREA + i] = (c[0] * u[i] + (c[1] + c[2]) * v[i]) * u[i] + c[3] * v[i] * v[i];
    if (stiffness > 0) align(image, grid, patches, warps, bow, 6, stiffness, a[7].number, tolerance, fits);
    else align(image, grid, patches, warps, bow, 2, 0, a[7].number, tolerance, fits);
  }
}

/* (target, width, grid, source, width, zoom, pixels, shapes, guesses, iterations, tolerance, least correlation;
 * correlations) */
EXPORT void vio_follow(PyObject *tuple) {
  Argument a[13];
  if (!unpack(tuple, "1041008880004", a)) return;
  Image target = image_of(a), source = image_of(a + 3);
  const double zoom = a[5].number, *pixel = a[6].data, *shape = a[7].data;
  double *guess = a[8].data;
  float *correlations = a[12].data, patch[AREA] ALIGNED, fit[5];
  for (int k = 0; k < a[12].count; k++, pixel += 2, shape += 4, guess += 2) {
    float cut[6] = {shape[0], shape[1], pixel[0] / zoom, shape[2], shape[3], pixel[1] / zoom};
    float warp[6] = {1, 0, guess[0] / zoom, 0, 1, guess[1] / zoom};
    sample(source, a[2].data, cut, NULL, patch);
    align(target, a[2].data, patch, warp, NULL, 2, 0, a[9].number, a[10].number, fit);
    correlations[k] = fit[0];
    if (fit[0] > a[11].number) guess[0] = warp[2] * zoom, guess[1] = warp[5] * zoom;
  }
}

/* (source, target, shapes; curvatures) */
EXPORT void vio_between_lenses(PyObject *tuple) {
  Argument a[4];
  if (!unpack(tuple, "8888", a)) return;
  const double *source = a[0].data, *target = a[1].data, *shape = a[2].data;
  double *curvature = a[3].data, here[4];
  for (int k = 0; k < a[2].count / 4; k++, source += 8, target += 8, shape += 4, curvature += 8) {
    const double transposed[4] = {shape[0], shape[2], shape[1], shape[3]};
    times(shape, source, 2, 2, 4, curvature);
    for (int i = 0; i < 2; i++) {
      sandwich(transposed, target + 4 * i, 2, 2, here);
      for (int j = 0; j < 4; j++) curvature[4 * i + j] -= here[j];
    }
  }
}

/* (rays, points, jacobians, shapes, least flow; curvatures) */
EXPORT void vio_by_perspective(PyObject *tuple) {
  Argument a[6];
  if (!unpack(tuple, "888808", a)) return;
  const double *ray = a[0].data, *point = a[1].data, *J = a[2].data, *shape = a[3].data, least = a[4].number;
  double *curvature = a[5].data;
  for (int k = 0; k < a[1].count / 2; k++, ray += 9, point += 2, J += 4, shape += 4, curvature += 8) {
    double by_turn[2] = {ray[6] / ray[8], ray[7] / ray[8]}, turned[2] = {ray[2] / ray[8], ray[5] / ray[8]};
    double turned_shape[4], inverse[4], rectified[4], shifted[4], growth, slant[2], by_shift[2];
    for (int i = 0; i < 4; i++) turned_shape[i] = ray[i + i / 2] / ray[8] - turned[i / 2] * by_turn[i % 2];
    invert_2x2(turned_shape, inverse);
    times(J, shape, 2, 2, 2, rectified);
    times(rectified, inverse, 2, 2, 2, shifted);
    double flow[2] = {point[0] - turned[0], point[1] - turned[1]}, across[2] = {flow[1], -flow[0]};
    double squared_flow = flow[0] * flow[0] + flow[1] * flow[1];
    sandwich(across, shifted, 1, 2, &growth);
    growth /= squared_flow + 1e-12;
    times(flow, shifted, 1, 2, 2, slant);
    for (int i = 0; i < 2; i++) slant[i] = (slant[i] / (growth + 1e-12) - flow[i]) / (squared_flow + least * least);
    times(slant, turned_shape, 1, 2, 2, by_shift);
    for (int i = 0; i < 8; i++) curvature[i] = -shape[i / 2] * (by_turn[i % 2] + (1 - growth) * by_shift[i % 2]);
  }
}
