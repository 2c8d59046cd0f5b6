/* The filter's hot loops over its landmarks. algebra.py and point_disparity.py have the same arithmetic in NumPy.
 * All matrices are doubles, row by row. */
#define EXPORT __attribute__((visibility("default")))

/* out (3 slots, width) = blockdiag(own) * matrix, where own is (slots, 3, size) and matrix (slots * size, width). */
EXPORT void vio_blocks_times(int slots, int size, int width, const double *own, const double *matrix,
                             double *restrict out) {
  for (int slot = 0; slot < slots; slot++, matrix += size * width) {
    for (int row = 0; row < 3; row++, own += size, out += width) {
      const double *a = matrix, *b = a + width, *c = b + width;
      for (int i = 0; i < width; i++) out[i] = own[0] * a[i] + own[1] * b[i] + own[2] * c[i];
      for (int j = 3; j < size; j++)
        for (int i = 0; i < width; i++) out[i] += own[j] * matrix[j * width + i];
    }
  }
}

/* out (3 slots, 3 slots) = the last slots * size columns of matrix (3 slots, width), times blockdiag(own) transposed. */
EXPORT void vio_times_blocks(int slots, int size, int width, const double *own, const double *matrix,
                             double *restrict out) {
  for (int row = 0; row < 3 * slots; row++) {
    const double *entries = matrix + (row + 1) * width - slots * size, *block = own;
    for (int slot = 0; slot < slots; slot++, entries += size) {
      for (int column = 0; column < 3; column++, block += size) {
        double sum = block[0] * entries[0] + block[1] * entries[1] + block[2] * entries[2];
        for (int j = 3; j < size; j++) sum += block[j] * entries[j];
        *out++ = sum;
      }
    }
  }
}

/* Moves landmarks (count, 3) into the camera at pose (R, t), with their Jacobians (count, 3, 3) and (count, 3, 6). */
EXPORT void vio_transfer(int count, const double *landmarks, const double *R, const double *t, double baseline,
                         double min_depth, double *moved, double *by_point, double *by_pose) {
  for (int k = 0; k < count; k++, landmarks += 3, moved += 3) {
    double weight = landmarks[2] / baseline, q[3];
    double ray[3] = {landmarks[0] - weight * t[0], landmarks[1] - weight * t[1], 1 - weight * t[2]};
    for (int i = 0; i < 3; i++) q[i] = R[i] * ray[0] + R[3 + i] * ray[1] + R[6 + i] * ray[2];
    double reciprocal = 1 / (q[2] < min_depth ? min_depth : q[2]);
    moved[0] = q[0] * reciprocal;
    moved[1] = q[1] * reciprocal;
    moved[2] = landmarks[2] * reciprocal;
    for (int row = 0; row < 3; row++, by_point += 3, by_pose += 6) {
      double by_ray[3];
      for (int i = 0; i < 3; i++) by_ray[i] = ((row < 2 ? R[3 * i + row] : 0) - moved[row] * R[3 * i + 2]) * reciprocal;
      by_point[0] = by_ray[0];
      by_point[1] = by_ray[1];
      by_point[2] = (row == 2 ? reciprocal : 0) - (by_ray[0] * t[0] + by_ray[1] * t[1] + by_ray[2] * t[2]) / baseline;
      for (int i = 0; i < 3; i++) {
        int next = (i + 1) % 3, last = (i + 2) % 3;
        by_pose[i] = -weight * by_ray[i];
        by_pose[3 + i] = by_ray[next] * ray[last] - by_ray[last] * ray[next];
      }
    }
  }
}
