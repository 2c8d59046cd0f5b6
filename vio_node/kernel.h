/* What the kernels share. Each exported function takes one Python tuple, of contiguous arrays and of numbers. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* The loops are plain C that compilers vectorise: AVX2 or SSE2 on x86, NEON on ARM. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define EXPORT __attribute__((visibility("default"), target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 6 /* Humble's GCC 11 cannot dispatch on a level */
#define EXPORT __attribute__((visibility("default"), target_clones("avx2", "default")))
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* kernels.py passes over a library with another number: one that was left from an earlier build. */
__attribute__((visibility("default"))) const int vio_version = 4;

typedef struct {
  void *data;
  int count; /* of an array's entries */
  double number;
} Argument;

/* `sizes` has a digit for each argument: the bytes of an array's entries, or 0 for a number.
 * Returns 0, with a Python error set, if the tuple does not fit that. */
static int unpack(PyObject *tuple, const char *sizes, Argument *arguments) {
  for (int k = 0; sizes[k]; k++) {
    PyObject *item = PyTuple_GetItem(tuple, k);
    Py_buffer view;
    if (!item) return 0;
    if (sizes[k] == '0') {
      arguments[k].number = PyFloat_AsDouble(item);
      continue;
    }
    if (PyObject_GetBuffer(item, &view, PyBUF_C_CONTIGUOUS) < 0) return 0;
    int fits = view.itemsize == sizes[k] - '0';
    arguments[k].data = view.buf; /* the tuple keeps it alive */
    arguments[k].count = view.len / view.itemsize;
    PyBuffer_Release(&view);
    if (!fits) {
      PyErr_Format(PyExc_TypeError, "argument %d of a kernel has the wrong type", k);
      return 0;
    }
  }
  return !PyErr_Occurred();
}

/* Small matrices of doubles, row by row. */

/* out (rows, columns) = a (rows, inner) b (inner, columns) */
INLINE void times(const double *a, const double *b, int rows, int inner, int columns, double *restrict out) {
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < columns; j++) {
      double sum = 0;
      for (int k = 0; k < inner; k++) sum += a[i * inner + k] * b[k * columns + j];
      out[i * columns + j] = sum;
    }
}

/* out (rows, rows) = outer (rows, size) inner (size, size) outer transposed, for sizes of up to 6 */
INLINE void sandwich(const double *outer, const double *inner, int rows, int size, double *restrict out) {
  double half[36];
  times(outer, inner, rows, size, size, half);
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < rows; j++) {
      double sum = 0;
      for (int k = 0; k < size; k++) sum += half[i * size + k] * outer[j * size + k];
      out[i * rows + j] = sum;
    }
}

INLINE void invert_2x2(const double *m, double *restrict out) {
  double scale = 1 / (m[0] * m[3] - m[1] * m[2]);
  out[0] = m[3] * scale, out[1] = -m[1] * scale, out[2] = -m[2] * scale, out[3] = m[0] * scale;
}

INLINE void cross(const double *a, const double *b, double *restrict out) {
  for (int i = 0; i < 3; i++) out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}
