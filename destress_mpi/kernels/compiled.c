/* The optional compiled kernels. __init__.py says what each does, makes their arguments fit, and has their numpy forms. */

#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

/* loops.h rounds by adding and subtracting a large number, and passes NaN on. If the build stops here, numpy stands in. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "the kernels need exact rounding: build them without a fast floating-point model"
#endif
#if FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2
#error "the kernels need exact rounding, but this target computes with excess precision"
#endif

/* A CLONED function is compiled for several instruction sets, and the best one is chosen as the module loads. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define CLONED __attribute__((target_clones("avx2", "default")))
#else
#define CLONED
#endif
#define INLINE static inline __attribute__((always_inline))
#define BLOCK 256 /* The loops take this many columns at a time. It must equal BLOCK in __init__.py. */
#define STRETCH 8192 /* Columns at a time where no scales interfere. The processor reads ahead only in long runs. */
#define LARGEST_SQUARE 128 /* rows of a matrix for eigenvectors.h */
#define MOST_QR_STEPS 50 /* for one eigenvalue; two or three are usual */
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define ROW(matrix, i) ((void *)((matrix).data + (i) * (matrix).stride))

/* A numpy array with contiguous rows. A vector is a matrix with one row. */
typedef struct {
    char *data; /* NULL for None */
    Py_ssize_t rows;
    Py_ssize_t width;
    Py_ssize_t stride; /* bytes from one row to the next */
    Py_ssize_t item_size;
} Matrix;

/* The positions of the arrays that `weighted_sums` takes. No kernel takes more. The numbers a and c follow them. */
enum { ROW_STARTS, COLUMNS, WEIGHTS, ROWS, SCALES, BASE, SUMS, NOW, BEFORE, MOVED, MOST_ARRAYS };

/* The fields of a packed message need not be aligned. */
typedef float LooseFloat __attribute__((aligned(1), may_alias));
typedef int16_t LooseShort __attribute__((aligned(1), may_alias));

#define REAL float
#define BITS uint32_t
#define NAME(name) name##_float
#include "loops.h"
#include "eigenvectors.h"
#undef REAL
#undef BITS
#undef NAME
#define REAL double
#define BITS uint64_t
#define NAME(name) name##_double
#include "loops.h"
#include "eigenvectors.h"

/* The arrays of one call: as Python lends them, and as the loops read them. */
typedef struct {
    Py_buffer views[MOST_ARRAYS];
    Matrix matrices[MOST_ARRAYS];
} Arrays;

/* Borrow one vector or matrix. Returns 0, with an exception set, if that fails. */
static int borrow_array(PyObject *object, Py_buffer *view, Matrix *matrix) {
    if (PyObject_GetBuffer(object, view, PyBUF_STRIDES)) return 0;
    const int last = view->ndim - 1;
    const int is_vector_or_matrix = view->ndim == 1 || view->ndim == 2;
    if (!is_vector_or_matrix || (view->shape[last] > 1 && view->strides[last] != view->itemsize)) {
        PyErr_SetString(PyExc_ValueError, "a kernel needs contiguous rows");
        return 0;
    }
    *matrix = (Matrix){
        .data = view->buf,
        .rows = view->ndim == 2 ? view->shape[0] : 1,
        .width = view->shape[last],
        .stride = view->strides[0],
        .item_size = view->itemsize,
    };
    return 1;
}

/* Borrow the arrays of a call that takes `array_count` arrays, any of which may be None, and then `number_count`
 * numbers. Returns 0, with an exception set, if that fails. Either way the caller must `release` them. */
static int borrow(PyObject *const *objects, Py_ssize_t given, int array_count, int number_count, Arrays *arrays) {
    memset(arrays, 0, sizeof *arrays);
    if (given != array_count + number_count) {
        PyErr_SetString(PyExc_TypeError, "wrong number of arguments");
        return 0;
    }
    for (int i = 0; i < array_count; i++) {
        if (objects[i] == Py_None) continue;
        if (!borrow_array(objects[i], &arrays->views[i], &arrays->matrices[i])) return 0;
    }
    return 1;
}

/* Give the arrays back, and return the call's result: None, or NULL if an exception is set. */
static PyObject *release(Arrays *arrays) {
    for (int i = 0; i < MOST_ARRAYS; i++) {
        if (arrays->views[i].obj) PyBuffer_Release(&arrays->views[i]);
    }
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

#define KERNEL(name) static PyObject *name(PyObject *module, PyObject *const *objects, Py_ssize_t given)
/* Call the loop for float or for double, whichever `matrix` holds. */
#define BY_TYPE(matrix, name, ...) ((matrix).item_size == 4 ? name##_float(__VA_ARGS__) : name##_double(__VA_ARGS__))

KERNEL(sigmoid) {
    Arrays arrays;
    if (borrow(objects, given, 2, 0, &arrays)) {
        const Matrix z = arrays.matrices[0];
        const Matrix bias = arrays.matrices[1];
        BY_TYPE(z, sigmoid, z, bias);
    }
    return release(&arrays);
}

KERNEL(through_sigmoid) {
    Arrays arrays;
    if (borrow(objects, given, 2, 0, &arrays)) {
        const Matrix slope = arrays.matrices[0];
        const Matrix output = arrays.matrices[1];
        BY_TYPE(slope, through_sigmoid, slope, output);
    }
    return release(&arrays);
}

KERNEL(cross_entropy) {
    Arrays arrays;
    if (borrow(objects, given, 3, 0, &arrays)) {
        const Matrix scores = arrays.matrices[0];
        const Matrix labels = arrays.matrices[1];
        const Matrix losses = arrays.matrices[2];
        const int labels_are_classes = BY_TYPE(scores, cross_entropy, scores, labels, losses);
        if (!labels_are_classes) PyErr_SetString(PyExc_IndexError, "a label is not the index of a class");
    }
    return release(&arrays);
}

KERNEL(row_products) {
    Arrays arrays;
    if (borrow(objects, given, 3, 0, &arrays)) {
        const Matrix rows = arrays.matrices[0];
        const double *vector = ROW(arrays.matrices[1], 0);
        double *products = ROW(arrays.matrices[2], 0);
        BY_TYPE(rows, row_products, rows, vector, products);
    }
    return release(&arrays);
}

KERNEL(quantise) {
    Arrays arrays;
    if (borrow(objects, given, 5, 0, &arrays)) {
        const Matrix vectors = arrays.matrices[0];
        const Matrix known = arrays.matrices[1];
        const Matrix scales = arrays.matrices[2];
        const Matrix levels = arrays.matrices[3];
        const Matrix out = arrays.matrices[4];
        BY_TYPE(vectors, quantise, vectors, known, scales, levels, out);
    }
    return release(&arrays);
}

KERNEL(weighted_sums) {
    Arrays arrays;
    if (borrow(objects, given, MOST_ARRAYS, 2, &arrays)) {
        const double a = PyFloat_AsDouble(objects[MOST_ARRAYS]);
        const double c = PyFloat_AsDouble(objects[MOST_ARRAYS + 1]);
        const Matrix *matrices = arrays.matrices;
        const Matrix output = matrices[SUMS].data ? matrices[SUMS] : matrices[MOVED];
        if (!PyErr_Occurred()) BY_TYPE(output, weighted_sums, matrices, a, c);
    }
    return release(&arrays);
}

KERNEL(eigenvectors) {
    Arrays arrays;
    if (borrow(objects, given, 2, 0, &arrays)) {
        const Matrix matrices = arrays.matrices[0];
        const Matrix values = arrays.matrices[1];
        void *scratch = aligned_alloc(64, 2 * matrices.width * LARGEST_SQUARE * sizeof(double));
        if (scratch) BY_TYPE(matrices, eigenvectors, matrices, values, scratch);
        else PyErr_NoMemory();
        free(scratch);
    }
    return release(&arrays);
}

#define LISTED(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef functions[] = {
    LISTED(sigmoid), LISTED(through_sigmoid), LISTED(cross_entropy), LISTED(quantise), LISTED(weighted_sums),
    LISTED(eigenvectors), LISTED(row_products), {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, functions};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&definition); }
