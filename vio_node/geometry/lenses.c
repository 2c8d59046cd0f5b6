/* Projection, rectification and the optics' correction, point by point.
 * cameras.py, rectification.py and intrinsics.py have the same arithmetic in NumPy, and document it. */
#include "../kernel.h"

/* As Camera.packed lays it out. The models are numbered in the order of PROJECTIONS and DISTORTIONS. */
typedef struct { double projection, distortion, height, fx, fy, cx, cy, shape[2], k[8]; } Camera;
enum { PINHOLE, OMNI, DOUBLE_SPHERE, EUCM };
enum { NO_DISTORTION, RADTAN, EQUIDISTANT };

INLINE double wide_denominator(const Camera *camera, double r2, double z) {
  const double *shape = camera->shape;
  if (camera->projection == EUCM) return shape[0] * sqrt(shape[1] * r2 + z * z) + (1 - shape[0]) * z;
  double shifted = z + shape[0] * sqrt(r2 + z * z);
  if (camera->projection == OMNI) return shifted;
  return shape[1] * sqrt(r2 + shifted * shifted) + (1 - shape[1]) * shifted;
}

INLINE void project(const Camera *camera, const double *ray, double *pixel) {
  const double *k = camera->k;
  double x = ray[0], y = ray[1], z = ray[2];
  if (camera->projection != PINHOLE) z = wide_denominator(camera, x * x + y * y, z);
  if (camera->distortion == EQUIDISTANT) {
    double radius = sqrt(x * x + y * y) + 1e-300, angle = atan2(radius, z), a2 = angle * angle;
    double scale = angle * (1 + a2 * (k[0] + a2 * (k[1] + a2 * (k[2] + a2 * k[3])))) / radius;
    x *= scale;
    y *= scale;
  } else {
    z = z < 1e-6 ? 1e-6 : z;
    x /= z;
    y /= z;
  }
  if (camera->distortion == RADTAN) {
    double r2 = x * x + y * y;
    double radial = (1 + r2 * (k[0] + r2 * (k[1] + r2 * k[4]))) / (1 + r2 * (k[5] + r2 * (k[6] + r2 * k[7])));
    double common = radial + 2 * k[2] * y + 2 * k[3] * x;
    x = x * common + k[3] * r2;
    y = y * common + k[2] * r2;
  }
  pixel[0] = camera->fx * x + camera->cx;
  pixel[1] = camera->fy * y + camera->cy;
}

/* The pixel of a rectified point. R takes the camera's axes into the rectified ones. */
INLINE void pixel_of(const Camera *camera, const double *R, double x, double y, double *pixel) {
  double point[3] = {x, y, 1}, ray[3];
  times(point, R, 1, 3, 3, ray);
  project(camera, ray, pixel);
}

/* (camera, rays, pixels) */
EXPORT void vio_project(PyObject *tuple) {
  Argument a[3];
  if (!unpack(tuple, "888", a)) return;
  const double *rays = a[1].data;
  double *pixels = a[2].data;
  for (int k = 0; k < a[1].count / 3; k++) project(a[0].data, rays + 3 * k, pixels + 2 * k);
}

/* (camera, R, points, jacobians, pixels, shapes, inverse shapes) */
EXPORT void vio_carry(PyObject *tuple) {
  Argument a[7];
  if (!unpack(tuple, "8888888", a)) return;
  const double *point = a[2].data, *J = a[3].data;
  double *pixel = a[4].data, *shape = a[5].data, *inverse = a[6].data, beside[2];
  for (int k = 0; k < a[2].count / 2; k++, point += 2, J += 4, pixel += 2, shape += 4, inverse += 4) {
    pixel_of(a[0].data, a[1].data, point[0], point[1], pixel);
    for (int axis = 0; axis < 2; axis++) {
      pixel_of(a[0].data, a[1].data, point[0] + J[axis], point[1] + J[2 + axis], beside);
      shape[axis] = beside[0] - pixel[0];
      shape[2 + axis] = beside[1] - pixel[1];
    }
    invert_2x2(shape, inverse);
  }
}

/* Written so that NaN becomes zero. */
INLINE int nearest_node(double place, int count) { return place > 0 ? (place < count - 1 ? (int)(place + 0.5) : count - 1) : 0; }

/* (table, its columns, spacing, pixels, points, jacobians) */
EXPORT void vio_rectify(PyObject *tuple) {
  Argument a[6];
  if (!unpack(tuple, "400888", a)) return;
  int columns = a[1].number, rows = a[0].count / 6 / columns;
  const double spacing = a[2].number, *pixel = a[3].data;
  double *point = a[4].data, *J = a[5].data;
  for (int k = 0; k < a[3].count / 2; k++, pixel += 2) {
    int column = nearest_node(pixel[0] / spacing, columns), row = nearest_node(pixel[1] / spacing, rows);
    const float *entry = (const float *)a[0].data + 6 * (row * columns + column);
    for (int axis = 0; axis < 2; axis++, entry += 3) {
      *point++ = entry[2] + entry[0] * (pixel[0] - column * spacing) + entry[1] * (pixel[1] - row * spacing);
      *J++ = entry[0];
      *J++ = entry[1];
    }
  }
}

/* (table, its columns, spacing, step, pixels; curvatures) */
EXPORT void vio_curvatures(PyObject *tuple) {
  Argument a[6];
  if (!unpack(tuple, "400088", a)) return;
  int columns = a[1].number, rows = a[0].count / 6 / columns;
  const double spacing = a[2].number, step = a[3].number, *pixel = a[4].data;
  double *curvature = a[5].data, J[3][4], inverse[4], change[4];
  for (int k = 0; k < a[4].count / 2; k++, pixel += 2, curvature += 8) {
    for (int s = 0; s < 3; s++) {
      int column = nearest_node((pixel[0] + (s == 1 ? step : -step) / 2) / spacing, columns);
      int row = nearest_node((pixel[1] + (s == 2 ? step : -step) / 2) / spacing, rows);
      const float *entry = (const float *)a[0].data + 6 * (row * columns + column);
      for (int i = 0; i < 4; i++) J[s][i] = entry[i + i / 2] - (s ? J[0][i] : 0);
    }
    invert_2x2(J[0], inverse);
    for (int s = 0; s < 2; s++) {
      times(inverse, J[s + 1], 2, 2, 2, change);
      for (int i = 0; i < 4; i++) curvature[i / 2 * 4 + 2 * s + i % 2] = isfinite(change[i]) ? change[i] / (2 * step) : 0;
    }
  }
}

enum { FOCAL, CENTRE_X, CENTRE_Y, DISPARITY_OFFSET, BASELINE, READOUT, RADIAL, OPTICS_SIZE };
#define NEWTON_STEPS 2
#define NUDGE 1e-6
/* As Optics._packed lays it out: the velocity is in baselines a second. */
typedef struct { double velocity[3], turn_rate[3], turn_acceleration[3]; } Motion;

/* The given lens with its rotation, and the same with NUDGE more radial distortion. */
typedef struct { const Camera *camera, *more_distorted; const double *R; int has_depth; } Lens;
/* A measurement in one image: its rectified point, its pixel, and the point's derivative by that. */
typedef struct { double point[2], pixel[2], by_pixel[4]; } Seen;

INLINE Seen seen_in(Lens lens, const double *measured, int side) {
  Seen seen = {{measured[0] - side * measured[2], measured[1]}};
  double across[2], down[2], *at = seen.pixel;
  pixel_of(lens.camera, lens.R, seen.point[0], seen.point[1], at);
  pixel_of(lens.camera, lens.R, seen.point[0] + NUDGE, seen.point[1], across);
  pixel_of(lens.camera, lens.R, seen.point[0], seen.point[1] + NUDGE, down);
  double slope[4] = {(across[0] - at[0]) / NUDGE, (down[0] - at[0]) / NUDGE, (across[1] - at[1]) / NUDGE, (down[1] - at[1]) / NUDGE};
  invert_2x2(slope, seen.by_pixel);
  return seen;
}

/* The derivative (3, OPTICS_SIZE) of a measurement by the lenses. Returns its row as a share of the height. */
INLINE double by_lenses(Lens lens, const Seen *both, double *out) {
  const Camera *camera = lens.camera;
  const double focal[2] = {camera->fx, camera->fy}, centre[2] = {camera->cx, camera->cy};
  double right[2 * OPTICS_SIZE];
  for (int side = 0; side < 2; side++) {
    const Seen *seen = both + side;
    double distorted[2], shift[2][OPTICS_SIZE] = {{0}}; /* of the pixel, negated */
    pixel_of(lens.more_distorted, lens.R, seen->point[0], seen->point[1], distorted);
    for (int axis = 0; axis < 2; axis++) {
      shift[axis][FOCAL] = centre[axis] - seen->pixel[axis];
      shift[axis][CENTRE_X + axis] = -focal[axis];
      shift[axis][DISPARITY_OFFSET] = -side * focal[axis] * lens.R[axis];
      shift[axis][RADIAL] = (seen->pixel[axis] - distorted[axis]) / NUDGE;
    }
    times(seen->by_pixel, shift[0], 2, 2, OPTICS_SIZE, side ? right : out);
  }
  for (int j = 0; j < OPTICS_SIZE; j++) out[2 * OPTICS_SIZE + j] = lens.has_depth ? j == DISPARITY_OFFSET : out[j] - right[j];
  return (both->pixel[1] - (camera->height - 1) / 2) / camera->height;
}

INLINE Camera true_lens(Lens lens, const double *optics, int side) {
  Camera camera = *lens.more_distorted;
  camera.k[0] = lens.camera->k[0] + optics[RADIAL];
  camera.cx += camera.fx * (optics[CENTRE_X] + side * optics[DISPARITY_OFFSET] * lens.R[0]);
  camera.cy += camera.fy * (optics[CENTRE_Y] + side * optics[DISPARITY_OFFSET] * lens.R[1]);
  camera.fx *= 1 + optics[FOCAL];
  camera.fy *= 1 + optics[FOCAL];
  return camera;
}

/* Move the point to where the true lens gives its pixel. */
INLINE void through_true_lens(const Camera *camera, const double *R, Seen *seen) {
  for (int step = 0; step < NEWTON_STEPS; step++) {
    double miss[2], change[2];
    pixel_of(camera, R, seen->point[0], seen->point[1], miss);
    for (int axis = 0; axis < 2; axis++) miss[axis] = seen->pixel[axis] - miss[axis];
    times(seen->by_pixel, miss, 2, 2, 1, change);
    for (int axis = 0; axis < 2; axis++) seen->point[axis] += change[axis];
  }
}

INLINE void ray_rate(const double *point, double after, const Motion *motion, double *rate) {
  double ray[3] = {point[0], point[1], 1}, turn_rate[3];
  for (int i = 0; i < 3; i++) turn_rate[i] = motion->turn_rate[i] + after * motion->turn_acceleration[i];
  cross(turn_rate, ray, rate);
  for (int i = 0; i < 3; i++) rate[i] += point[2] * motion->velocity[i];
}

/* Fill in the columns of the derivative that `by_lenses` has left at zero. */
INLINE void by_baseline_and_readout(const double *point, double row_share, const Motion *motion, double *out) {
  double rate[3];
  ray_rate(point, 0, motion, rate);
  out[2 * OPTICS_SIZE + BASELINE] = -point[2];
  for (int i = 0; i < 3; i++) out[i * OPTICS_SIZE + READOUT] = ((i < 2 ? rate[i] : 0) - point[i] * rate[2]) * row_share;
}

/* (camera, the more distorted one, R, has depth, motion, points; jacobians) */
EXPORT void vio_by_optics(PyObject *tuple) {
  Argument a[7];
  if (!unpack(tuple, "8880888", a)) return;
  const Lens lens = {a[0].data, a[1].data, a[2].data, a[3].number};
  const double *point = a[5].data;
  double *jacobian = a[6].data;
  for (int k = 0; k < a[5].count / 3; k++, point += 3, jacobian += 3 * OPTICS_SIZE) {
    const Seen both[2] = {seen_in(lens, point, 0), seen_in(lens, point, 1)};
    by_baseline_and_readout(point, by_lenses(lens, both, jacobian), a[4].data, jacobian);
  }
}

/* (camera, the more distorted one, R, has depth, motion, measured, optics, the earlier turn's matrix, delay;
 * corrected, by disparity, by optics) */
EXPORT void vio_correct(PyObject *tuple) {
  Argument a[12];
  if (!unpack(tuple, "888088880888", a)) return;
  const Lens lens = {a[0].data, a[1].data, a[2].data, a[3].number};
  const Motion *motion = a[4].data;
  const double *measured = a[5].data, *optics = a[6].data, *velocity = motion->velocity, delay = a[8].number;
  const Camera true_lenses[2] = {true_lens(lens, optics, 0), true_lens(lens, optics, 1)};
  double *point = a[9].data, *by_disparity = a[10].data, *jacobian = a[11].data, ray[3], turned[3];
  for (int k = 0; k < a[5].count / 3; k++, measured += 3, point += 3, jacobian += 3 * OPTICS_SIZE) {
    Seen both[2] = {seen_in(lens, measured, 0), seen_in(lens, measured, 1)};
    double row_share = by_lenses(lens, both, jacobian), row_delay = optics[READOUT] * row_share;
    for (int side = 0; side < 2; side++) through_true_lens(true_lenses + side, lens.R, both + side);
    memcpy(point, both->point, sizeof both->point);
    point[2] = (lens.has_depth ? measured[2] + optics[DISPARITY_OFFSET] : both[0].point[0] - both[1].point[0]) / (1 + optics[BASELINE]);
    ray_rate(point, row_delay / 2, motion, ray);
    for (int i = 0; i < 3; i++) ray[i] = (i < 2 ? point[i] : 1) + row_delay * ray[i];
    times(a[7].data, ray, 3, 3, 1, turned);
    for (int i = 0; i < 3; i++) turned[i] += delay * point[2] * velocity[i];
    for (int i = 0; i < 3; i++) point[i] = (i < 2 ? turned[i] : point[2]) / turned[2];
    for (int i = 0; i < 2; i++) *by_disparity++ = (row_delay + delay) * (velocity[i] - point[i] * velocity[2]);
    by_baseline_and_readout(point, row_share, motion, jacobian);
  }
}
