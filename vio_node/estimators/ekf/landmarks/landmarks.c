/* The filter's hot loops over its landmarks. algebra.py, point_disparity.py and ../movers.py have the same arithmetic in
 * NumPy, and document it. All matrices are doubles, row by row. */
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
