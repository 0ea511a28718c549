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

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define CLONED __attribute__((target_clones("avx2", "default")))
#else
#define CLONED
#endif
#define INLINE static inline __attribute__((always_inline))
#define BLOCK 256
#define MOST_ARGUMENTS 10
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define ROW(matrix, i) ((void *)((matrix).data + (i) * (matrix).stride))

typedef struct {
    char *data; /* NULL for None */
    Py_ssize_t rows, width, stride, size;
} Matrix;

/* The fields of a packed message need not be aligned. */
typedef float LooseFloat __attribute__((aligned(1), may_alias));
typedef int16_t LooseShort __attribute__((aligned(1), may_alias));

#define REAL float
#define BITS uint32_t
#define NAME(name) name##_float
#include "loops.h"
#undef REAL
#undef BITS
#undef NAME
#define REAL double
#define BITS uint64_t
#define NAME(name) name##_double
#include "loops.h"

typedef struct {
    Py_buffer views[MOST_ARGUMENTS];
    Matrix m[MOST_ARGUMENTS];
    int count;
} Arguments;

static PyObject *release(Arguments *taken) {
    for (int at = 0; at < taken->count; at++)
        if (taken->views[at].obj) PyBuffer_Release(&taken->views[at]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* The first `count` of `given` arguments: each None, a vector, or a matrix whose rows are contiguous. */
static int take(PyObject *const *objects, Py_ssize_t given, int count, int numbers, Arguments *taken) {
    memset(taken, 0, sizeof *taken);
    if (given != count + numbers) return PyErr_SetString(PyExc_TypeError, "wrong number of arguments"), 0;
    for (; taken->count < count; taken->count++) {
        Py_buffer *view = &taken->views[taken->count];
        if (objects[taken->count] == Py_None) continue;
        if (PyObject_GetBuffer(objects[taken->count], view, PyBUF_STRIDES)) return 0;
        const int last = view->ndim - 1;
        if (last < 0 || last > 1 || (view->shape[last] > 1 && view->strides[last] != view->itemsize))
            return taken->count++, PyErr_SetString(PyExc_ValueError, "a kernel needs contiguous rows"), 0;
        taken->m[taken->count] =
            (Matrix){view->buf, last ? view->shape[0] : 1, view->shape[last], view->strides[0], view->itemsize};
    }
    return 1;
}

#define KERNEL(name) static PyObject *name(PyObject *module, PyObject *const *objects, Py_ssize_t given)
#define BY_TYPE(matrix, name, ...) ((matrix).size == 4 ? name##_float(__VA_ARGS__) : name##_double(__VA_ARGS__))

KERNEL(sigmoid) {
    Arguments a;
    if (take(objects, given, 2, 0, &a)) BY_TYPE(a.m[0], sigmoid, a.m[0], a.m[1]);
    return release(&a);
}

KERNEL(through_sigmoid) {
    Arguments a;
    if (take(objects, given, 2, 0, &a)) BY_TYPE(a.m[0], through_sigmoid, a.m[0], a.m[1]);
    return release(&a);
}

KERNEL(cross_entropy) {
    Arguments a;
    if (take(objects, given, 3, 0, &a) && !BY_TYPE(a.m[0], cross_entropy, a.m[0], a.m[1], a.m[2]))
        PyErr_SetString(PyExc_IndexError, "a label is not the index of a class");
    return release(&a);
}

KERNEL(quantise) {
    Arguments a;
    if (take(objects, given, 5, 0, &a)) BY_TYPE(a.m[0], quantise, a.m[0], a.m[1], a.m[2], a.m[3], a.m[4]);
    return release(&a);
}

KERNEL(weighted_sums) {
    Arguments a;
    if (take(objects, given, 10, 2, &a)) {
        const double first = PyFloat_AsDouble(objects[10]), second = PyFloat_AsDouble(objects[11]);
        if (!PyErr_Occurred()) BY_TYPE(a.m[a.m[6].data ? 6 : 9], weighted_sums, a.m, first, second);
    }
    return release(&a);
}

#define LISTED(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef functions[] = {
    LISTED(sigmoid), LISTED(through_sigmoid), LISTED(cross_entropy), LISTED(quantise), LISTED(weighted_sums), {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, functions};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&definition); }
