/* The filter's hot loops over its landmarks. algebra.py, point_disparity.py and vision/movers.py have the same
 * arithmetic in NumPy, and document it. All matrices are doubles, row by row. */
#include "../../../kernel.h"

/* (size, own, matrix, out): out (3 slots, width) = blockdiag(own) matrix, where own is (slots, 3, size). */
EXPORT void vio_blocks_times(PyObject *tuple) {
  Argument a[4];
  if (!unpack(tuple, "0888", a)) return;
  int size = a[0].number, slots = a[1].count / (3 * size), width = a[3].count / (3 * slots);
  const double *own = a[1].data, *matrix = a[2].data;
  double *restrict out = a[3].data;
  for (int slot = 0; slot < slots; slot++, matrix += size * width) {
    for (int row = 0; row < 3; row++, own += size, out += width) {
      for (int i = 0; i < width; i++) out[i] = own[0] * matrix[i] + own[1] * matrix[width + i] + own[2] * matrix[2 * width + i];
      for (int j = 3; j < size; j++)
        for (int i = 0; i < width; i++) out[i] += own[j] * matrix[j * width + i];
    }
  }
}

/* (size, own, matrix, out): adds the last columns of matrix (3 slots, width), times blockdiag(own) transposed, to
 * out (3 slots, 3 slots). The sum must be symmetric: its lower half is worked out, and mirrored. */
EXPORT void vio_add_times_blocks(PyObject *tuple) {
  Argument a[4];
  if (!unpack(tuple, "0888", a)) return;
  int size = a[0].number, slots = a[1].count / (3 * size), rows = 3 * slots, width = a[2].count / rows;
  double *restrict out = a[3].data;
  for (int row = 0; row < rows; row++) {
    const double *entries = (const double *)a[2].data + (row + 1) * width - slots * size, *block = a[1].data;
    for (int column = 0; column <= row; column++, block += size) {
      const double *own = entries + column / 3 * size;
      double sum = out[row * rows + column] + block[0] * own[0] + block[1] * own[1] + block[2] * own[2];
      for (int j = 3; j < size; j++) sum += block[j] * own[j];
      out[row * rows + column] = out[column * rows + row] = sum;
    }
  }
}

/* (size, matrix): copies the lower half of a square matrix over its upper half. */
EXPORT void vio_mirror(PyObject *tuple) {
  Argument a[2];
  if (!unpack(tuple, "08", a)) return;
  int size = a[0].number;
  double *matrix = a[1].data;
  for (int row = 0; row < size; row++)
    for (int column = row + 1; column < size; column++) matrix[row * size + column] = matrix[column * size + row];
}

/* The camera's new pose, its baseline, and the least depth. */
typedef struct { const double *R, *t; double baseline, min_depth; } Move;

INLINE void transfer(Move move, const double *landmark, double *moved, double *by_point, double *by_pose) {
  const double *R = move.R, *t = move.t;
  double weight = landmark[2] / move.baseline, q[3];
  double ray[3] = {landmark[0] - weight * t[0], landmark[1] - weight * t[1], 1 - weight * t[2]};
  times(ray, R, 1, 3, 3, q);
  double reciprocal = 1 / (q[2] < move.min_depth ? move.min_depth : q[2]);
  moved[0] = q[0] * reciprocal;
  moved[1] = q[1] * reciprocal;
  moved[2] = landmark[2] * reciprocal;
  for (int row = 0; row < 3; row++, by_point += 3, by_pose += 6) {
    double by_ray[3];
    for (int i = 0; i < 3; i++) by_ray[i] = ((row < 2 ? R[3 * i + row] : 0) - moved[row] * R[3 * i + 2]) * reciprocal;
    by_point[0] = by_ray[0];
    by_point[1] = by_ray[1];
    by_point[2] = (row == 2 ? reciprocal : 0) - (by_ray[0] * t[0] + by_ray[1] * t[1] + by_ray[2] * t[2]) / move.baseline;
    for (int i = 0; i < 3; i++) by_pose[i] = -weight * by_ray[i];
    cross(by_ray, ray, by_pose + 3);
  }
}

/* (R, t, baseline, least depth, landmarks; moved, by point, by pose) */
EXPORT void vio_transfer(PyObject *tuple) {
  Argument a[8];
  if (!unpack(tuple, "88008888", a)) return;
  Move move = {a[0].data, a[1].data, a[2].number, a[3].number};
  const double *landmarks = a[4].data;
  double *moved = a[5].data, *by_point = a[6].data, *by_pose = a[7].data;
  for (int k = 0; k < a[4].count / 3; k++) transfer(move, landmarks + 3 * k, moved + 3 * k, by_point + 9 * k, by_pose + 18 * k);
}

/* (errors, covariances; χ²), all of three dimensions. */
EXPORT void vio_mahalanobis(PyObject *tuple) {
  Argument a[3];
  if (!unpack(tuple, "888", a)) return;
  const double *error = a[0].data, *C = a[1].data;
  double *chi2 = a[2].data;
  for (int k = 0; k < a[2].count; k++, error += 3, C += 9) {
    /* Each value, given those before it. */
    double second_on_first = C[3] / C[0], third_on_first = C[6] / C[0];
    double second = error[1] - second_on_first * error[0], second_variance = C[4] - second_on_first * C[3];
    double shared = C[7] - third_on_first * C[3], third_on_second = shared / second_variance;
    double third = error[2] - third_on_first * error[0] - third_on_second * second;
    double third_variance = C[8] - third_on_first * C[6] - third_on_second * shared;
    chi2[k] = error[0] * error[0] / C[0] + second * second / second_variance + third * third / third_variance;
  }
}

/* Returns the determinant. */
INLINE double invert_3x3(const double *m, double *restrict out) {
  double columns[9];
  for (int i = 0; i < 3; i++) cross(m + (i + 1) % 3 * 3, m + (i + 2) % 3 * 3, columns + 3 * i);
  double determinant = m[0] * columns[0] + m[1] * columns[1] + m[2] * columns[2];
  for (int i = 0; i < 9; i++) out[i] = columns[i % 3 * 3 + i / 3] / determinant;
  return determinant;
}

INLINE double dot3(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

/* The tracks' own filters, as _Records lays them out: points, covariances, pulls and information. */
typedef struct { double *point, *covariance, *pull, *information; } Record;

INLINE Record record_at(const Argument *a, int row) {
  return (Record){(double *)a[0].data + 3 * row, (double *)a[1].data + 9 * row, (double *)a[2].data + 3 * row, (double *)a[3].data + 9 * row};
}

/* (R, t, baseline, least depth, the step's covariance, fading, gate, the old rows, the new rows;
 * for each new row: measured, noise, stereo, drift, by disparity; the old records; the new records) */
EXPORT void vio_follow_tracks(PyObject *tuple) {
  Argument a[22];
  if (!unpack(tuple, "8800800888818888888888", a)) return;
  Move move = {a[0].data, a[1].data, a[2].number, a[3].number};
  const double fading = a[5].number, gate = a[6].number;
  const int64_t *old_rows = a[7].data, *new_rows = a[8].data;
  for (int k = 0; k < a[7].count; k++) {
    const int row = new_rows[k], stereo = ((const char *)a[11].data)[row];
    const Record old = record_at(a + 14, old_rows[k]), new = record_at(a + 18, row);
    const double *measured = (const double *)a[9].data + 3 * row, *noise = (const double *)a[10].data + 9 * row;
    const double drift = ((const double *)a[12].data)[row], *by_disparity = (const double *)a[13].data + 2 * row;
    double expected[3], by_point[9], by_pose[18], own[9], of_step[9], spread[9];
    transfer(move, old.point, expected, by_point, by_pose);
    sandwich(by_point, old.covariance, 3, 3, own);
    sandwich(by_pose, a[4].data, 3, 6, of_step);
    for (int i = 0; i < 3; i++)
      for (int j = 0; j < 3; j++) {
        spread[3 * i + j] = (own[3 * i + j] + of_step[3 * i + j] + own[3 * j + i] + of_step[3 * j + i]) / 2;
        if (i < 2 && j < 2) spread[3 * i + j] += drift * noise[3 * i + j];
      }

    const double H[9] = {1, 0, by_disparity[0], 0, 1, by_disparity[1], 0, 0, stereo};
    const double Ht[9] = {1, 0, 0, 0, 1, 0, by_disparity[0], by_disparity[1], stereo};
    double innovation[3], shared[9], S[9], weights[9], pull[3], step[3], gained[9];
    for (int i = 0; i < 3; i++) innovation[i] = measured[i] - dot3(H + 3 * i, expected);
    times(spread, Ht, 3, 3, 3, shared);
    times(H, shared, 3, 3, 3, S);
    for (int i = 0; i < 9; i++) S[i] += noise[i];
    invert_3x3(S, weights);
    if (!stereo) weights[8] = 0;
    times(weights, innovation, 3, 3, 1, pull);
    double chi2 = dot3(pull, innovation);
    if (chi2 < gate) {
      times(shared, pull, 3, 3, 1, step);
      sandwich(shared, weights, 3, 3, gained);
      for (int i = 0; i < 3; i++) new.point[i] = expected[i] + step[i];
      for (int i = 0; i < 9; i++) new.covariance[i] = spread[i] - gained[i];
    }
    for (int i = 0; i < 3; i++) new.pull[i] = pull[i] / (chi2 < gate ? 1 : sqrt(chi2 / gate)) + fading * old.pull[i];
    for (int i = 0; i < 9; i++) new.information[i] = weights[i] + fading * fading * old.information[i];
  }
}

/* (pulls, information, the means' covariances; log likelihood ratios) */
EXPORT void vio_likelihood_ratios(PyObject *tuple) {
  Argument a[4];
  if (!unpack(tuple, "8888", a)) return;
  const double *pull = a[0].data, *information = a[1].data, *covariance = a[2].data;
  double *ratios = a[3].data, widening[9], inverse[9], narrowed[3], mean[3];
  for (int k = 0; k < a[3].count; k++, pull += 3, information += 9, covariance += 9) {
    times(information, covariance, 3, 3, 3, widening);
    for (int i = 0; i < 3; i++) widening[4 * i] += 1;
    double determinant = invert_3x3(widening, inverse);
    times(inverse, pull, 3, 3, 1, narrowed);
    times(covariance, pull, 3, 3, 1, mean);
    ratios[k] = (dot3(mean, narrowed) - log(determinant)) / 2;
  }
}
