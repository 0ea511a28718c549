/* The eigenvectors of small symmetric matrices, for one floating-point type. compiled.c includes this like loops.h.
 *
 * Householder reflections make a matrix tridiagonal, and shifted QR steps make that diagonal (Golub and Van Loan,
 * Matrix Computations, section 8.3). LAPACK does much the same, but at this size spends most of its time between calls.
 * Rows are padded with zeros to whole vectors, so that no loop has a remainder. */

#define EPSILON (sizeof(REAL) == 8 ? DBL_EPSILON : FLT_EPSILON)
#define LANES ((int)(sizeof(NAME(Vector)) / sizeof(REAL)))
#define PADDED(count) (((count) + LANES - 1) / LANES * LANES)
#define EACH_VECTOR(j, count) for (int j = 0; j < (count); j += LANES)
#define AT(row, j) (*(NAME(Vector) *)((row) + (j)))

typedef REAL NAME(Vector) __attribute__((vector_size(32), may_alias));

/* A square matrix with padded rows. */
typedef struct {
    REAL *numbers;
    int size;
} NAME(Square);
#define LINE(square, i) ((square).numbers + (i) * PADDED((square).size))

/* out = v' M for the leading block of M with so many rows and columns. */
INLINE void NAME(combine_rows)(REAL *restrict out, const REAL *restrict v, NAME(Square) matrix, int count) {
    EACH_VECTOR(j, count) AT(out, j) = (NAME(Vector)){0};
    for (int i = 0; i < count; i++) {
        const REAL *row = LINE(matrix, i);
        EACH_VECTOR(j, count) AT(out, j) += v[i] * AT(row, j);
    }
}

/* From the last row up, reflect each onto the entry beside its diagonal. `beside[k]` joins k and k + 1.
 * Row k is left holding the v of its reflection I - v v'. */
INLINE void NAME(make_tridiagonal)(NAME(Square) matrix, double *diagonal, double *beside) {
    for (int k = matrix.size - 1; k > 0; k--) {
        REAL *restrict v = LINE(matrix, k);
        diagonal[k] = v[k];
        memset(v + k, 0, (PADDED(k) - k) * sizeof(REAL));
        double squares = 0;
        for (int j = 0; j < k; j++) squares += (double)v[j] * v[j];
        const double length = copysign(sqrt(squares), v[k - 1]);
        beside[k - 1] = -length;
        const int is_negligible = squares < EPSILON * EPSILON * EPSILON;
        const REAL scale = is_negligible ? 0 : 1 / sqrt(squares + length * v[k - 1]);
        v[k - 1] += length;
        EACH_VECTOR(j, k) AT(v, j) *= scale;

        /* The block above becomes M - v w' - w v', with w = M v - (v' M v / 2) v. */
        _Alignas(64) REAL w[LARGEST_SQUARE];
        NAME(combine_rows)(w, v, matrix, k);
        double bend = 0;
        for (int j = 0; j < k; j++) bend += (double)v[j] * w[j];
        const REAL half_bend = bend / 2;
        EACH_VECTOR(j, k) AT(w, j) -= half_bend * AT(v, j);
        for (int i = 0; i < k; i++) {
            REAL *restrict row = LINE(matrix, i);
            const REAL v_i = v[i];
            const REAL w_i = w[i];
            EACH_VECTOR(j, k) AT(row, j) -= v_i * AT(w, j) + w_i * AT(v, j);
        }
    }
    diagonal[0] = matrix.numbers[0];
}

/* Turn `basis`, which is zero, into the product of the reflections. Its rows are then the tridiagonal matrix's basis. */
INLINE void NAME(multiply_reflections)(NAME(Square) reflections, NAME(Square) basis) {
    for (int i = 0; i < basis.size; i++) LINE(basis, i)[i] = 1;
    for (int k = 1; k < basis.size; k++) {
        const REAL *restrict v = LINE(reflections, k);
        _Alignas(64) REAL w[LARGEST_SQUARE];
        NAME(combine_rows)(w, v, basis, k);
        for (int i = 0; i < k; i++) {
            REAL *restrict row = LINE(basis, i);
            const REAL v_i = v[i];
            EACH_VECTOR(j, k) AT(row, j) -= v_i * AT(w, j);
        }
    }
    for (int i = 0; i < basis.size; i++) {
        for (int j = 0; j < i; j++) {
            const REAL below = LINE(basis, i)[j];
            LINE(basis, i)[j] = LINE(basis, j)[i];
            LINE(basis, j)[i] = below;
        }
    }
}

/* One QR step with Wilkinson's shift on the rows from `top` to `bottom`. Each rotation moves a bulge one row down. */
INLINE void NAME(qr_step)(double *diagonal, double *beside, int top, int bottom, NAME(Square) basis) {
    const double half_gap = (diagonal[bottom - 1] - diagonal[bottom]) / 2;
    const double last_sq = beside[bottom - 1] * beside[bottom - 1];
    const double shift = diagonal[bottom] - last_sq / (half_gap + copysign(sqrt(half_gap * half_gap + last_sq), half_gap));
    double kept = diagonal[top] - shift;
    double bulge = beside[top];
    double upper = diagonal[top];
    double joint = beside[top];
    for (int k = top; k < bottom; k++) {
        const double length_sq = kept * kept + bulge * bulge;
        const double length = sqrt(length_sq);
        const double c = length > 0 ? kept / length : 1;
        const double s = length > 0 ? bulge / length : 0;
        if (k > top) beside[k - 1] = length;
        const double turned = s * (diagonal[k + 1] - upper) + 2 * c * joint;
        diagonal[k] = upper + s * turned;
        upper = diagonal[k + 1] - s * turned;
        kept = c * turned - joint;
        bulge = s * beside[k + 1];
        joint = c * beside[k + 1];

        REAL *restrict above = LINE(basis, k);
        REAL *restrict below = LINE(basis, k + 1);
        EACH_VECTOR(j, basis.size) {
            const NAME(Vector) old = AT(above, j);
            AT(above, j) = (REAL)c * old + (REAL)s * AT(below, j);
            AT(below, j) = (REAL)c * AT(below, j) - (REAL)s * old;
        }
    }
    diagonal[bottom] = upper;
    beside[bottom - 1] = kept;
}

/* Of a matrix whose largest entry is 1. A step cubes the last joint once that is small, so few are needed for a row. */
INLINE void NAME(make_diagonal)(double *diagonal, double *beside, NAME(Square) basis) {
    for (int bottom = basis.size - 1; bottom > 0; bottom--) {
        for (int step = 0; step < MOST_QR_STEPS && fabs(beside[bottom - 1]) > EPSILON; step++) {
            int top = bottom - 1;
            while (top > 0 && fabs(beside[top - 1]) > EPSILON) top--;
            NAME(qr_step)(diagonal, beside, top, bottom, basis);
        }
    }
}

/* `matrices` are one below the other, and each is replaced by its eigenvectors as rows. `scratch` holds two Squares. */
CLONED static void NAME(eigenvectors)(Matrix matrices, Matrix values, void *scratch) {
    const int size = matrices.width;
    const NAME(Square) matrix = {scratch, size};
    const NAME(Square) basis = {LINE(matrix, size), size};
    for (Py_ssize_t number = 0; number < values.rows; number++) {
        REAL largest = sizeof(REAL) == 8 ? DBL_MIN : FLT_MIN; /* No entry of a Gram matrix exceeds its diagonal. */
        for (int i = 0; i < size; i++) largest = fmax(largest, ((REAL *)ROW(matrices, number * size + i))[i]);
        memset(scratch, 0, 2 * size * PADDED(size) * sizeof(REAL));
        for (int i = 0; i < size; i++) {
            const REAL *given = ROW(matrices, number * size + i);
            for (int j = 0; j < size; j++) LINE(matrix, i)[j] = given[j] / largest;
        }

        double diagonal[LARGEST_SQUARE];
        double beside[LARGEST_SQUARE] = {0};
        NAME(make_tridiagonal)(matrix, diagonal, beside);
        NAME(multiply_reflections)(matrix, basis);
        NAME(make_diagonal)(diagonal, beside, basis);
        for (int i = 0; i < size; i++) {
            ((REAL *)ROW(values, number))[i] = diagonal[i] * largest;
            memcpy(ROW(matrices, number * size + i), LINE(basis, i), size * sizeof(REAL));
        }
    }
}

#undef LINE
#undef AT
#undef EACH_VECTOR
#undef PADDED
#undef LANES
#undef EPSILON
