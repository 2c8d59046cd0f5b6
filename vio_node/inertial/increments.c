/* Integration of the IMU's samples. integration.py has the same arithmetic in NumPy, and documents it. */
#include "../kernel.h"

INLINE void rotation_of(const double *turn, double *R) {
  double half = 0.5 * sqrt(turn[0] * turn[0] + turn[1] * turn[1] + turn[2] * turn[2] + 1e-300);
  double factor = 0.5 * sin(half) / half, x = factor * turn[0], y = factor * turn[1], z = factor * turn[2], w = cos(half);
  double entries[9] = {1 - 2 * (y * y + z * z), 2 * (x * y - w * z),     2 * (x * z + w * y),
                       2 * (x * y + w * z),     1 - 2 * (x * x + z * z), 2 * (y * z - w * x),
                       2 * (x * z - w * y),     2 * (y * z + w * x),     1 - 2 * (x * x + y * y)};
  memcpy(R, entries, sizeof entries);
}

/* One step: the mean attitude times its length, and the position and velocity that it gains by the interval's end. */
typedef struct { double R_dt[9], gained[6], remaining; } Step;

INLINE void by_step(const Step *step, const double *gained_later, double jacobian[9][6]) {
  memset(jacobian, 0, 9 * 6 * sizeof(double));
  for (int j = 0; j < 3; j++) {
    double axis[3] = {step->R_dt[j], step->R_dt[3 + j], step->R_dt[6 + j]}, swung[6], moved[6];
    for (int i = 0; i < 6; i++) swung[i] = gained_later[i] + step->gained[i] / 2;
    cross(axis, swung, moved);
    cross(axis, swung + 3, moved + 3);
    for (int i = 0; i < 3; i++) {
      jacobian[i][j] = moved[i];
      jacobian[3 + i][j] = jacobian[6 + i][3 + j] = axis[i];
      jacobian[6 + i][j] = moved[3 + i];
      jacobian[i][3 + j] = axis[i] * step->remaining;
    }
  }
}

/* (times, corrected readings, each step's variances, room for a Step each; gained, R, by reading, covariance)
 * The last three must come as the identity and zeros. */
EXPORT void vio_integrate(PyObject *tuple) {
  Argument a[8];
  if (!unpack(tuple, "88888888", a)) return;
  int count = a[0].count - 1;
  const double *time = a[0].data, *reading = a[1].data, *variances = a[2].data;
  Step *steps = a[3].data;
  double *gained = a[4].data, *R = a[5].data, *by_reading = a[6].data, *covariance = a[7].data;
  for (int k = 0; k < count; k++, reading += 6) {
    double dt = time[k + 1] - time[k], turn[3], turned[9], R_next[9], before[3], after[3];
    for (int i = 0; i < 3; i++) turn[i] = (reading[i] + reading[6 + i]) * dt / 2;
    rotation_of(turn, turned);
    times(R, turned, 3, 3, 3, R_next);
    times(R, reading + 3, 3, 3, 1, before);
    times(R_next, reading + 9, 3, 3, 1, after);
    steps[k].remaining = time[count] - time[k + 1] + dt / 2;
    for (int i = 0; i < 3; i++) {
      steps[k].gained[3 + i] = (before[i] + after[i]) * dt / 2;
      steps[k].gained[i] = steps[k].gained[3 + i] * steps[k].remaining;
    }
    for (int i = 0; i < 9; i++) steps[k].R_dt[i] = (R[i] + R_next[i]) * dt / 2;
    memcpy(R, R_next, sizeof R_next);
  }
  memset(gained, 0, 6 * sizeof(double));
  for (int k = count - 1; k >= 0; k--) {
    double jacobian[9][6];
    by_step(steps + k, gained, jacobian);
    for (int i = 0; i < 6; i++) gained[i] += steps[k].gained[i];
    for (int i = 0; i < 9; i++)
      for (int j = 0; j < 6; j++) {
        by_reading[6 * i + j] += jacobian[i][j];
        for (int other = 0; other < 9; other++)
          covariance[9 * i + other] += jacobian[i][j] * jacobian[other][j] * variances[6 * k + j];
      }
  }
}
