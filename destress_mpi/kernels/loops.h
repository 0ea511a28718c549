/* The kernels for one floating-point type. compiled.c includes this twice, with REAL, BITS and NAME set.
 * They are plain loops that the compiler vectorises, once for each instruction set in CLONED. */

#define IS_DOUBLE (sizeof(REAL) == 8)
/* A number of this size has no bits left for a fraction, so adding and subtracting it rounds to a whole number. */
#define SHIFTER ((REAL)(IS_DOUBLE ? 0x1.8p52 : 0x1.8p23))

/* A number, and the bits that it is made of. */
typedef union {
    REAL value;
    BITS bits;
} NAME(Number);

/* exp(x) = 2^k exp(r) with |r| <= ln(2) / 2, and exp(r) from its Taylor series, to rounding error. */
INLINE REAL NAME(exponential)(REAL x) {
    const REAL limit = IS_DOUBLE ? 708 : 87; /* within it, 2^k is a normal number */
    const int exponent_bias = IS_DOUBLE ? 1023 : 127;
    const int fraction_bits = IS_DOUBLE ? 52 : 23;
    const REAL log2_e = 1.4426950408889634;
    /* ln(2) comes in two parts. The first has so few bits that its product with k is exact. */
    const REAL ln2_high = 0.693145751953125;
    const REAL ln2_low = 1.4286068203094173e-6;

    x = x < -limit ? -limit : x;
    x = x > limit ? limit : x;
    NAME(Number) power = {x * log2_e + SHIFTER};
    const REAL k = power.value - SHIFTER;
    const REAL r = (x - k * ln2_high) - k * ln2_low;

    /* Horner's rule, from r^7 / 7! down for a float, and from r^13 / 13! down for a double. */
    REAL sum = 1. / 5040;
    if (IS_DOUBLE) {
        sum = ((r * (1. / 6227020800) + 1. / 479001600) * r + 1. / 39916800) * r + 1. / 3628800;
        sum = ((sum * r + 1. / 362880) * r + 1. / 40320) * r + 1. / 5040;
    }
    sum = (((sum * r + (REAL)(1. / 720)) * r + (REAL)(1. / 120)) * r + (REAL)(1. / 24)) * r + (REAL)(1. / 6);
    /* The lowest bits of `power` hold k. Moved into the exponent, they make 2^k. */
    power.bits = (power.bits + exponent_bias) << fraction_bits;
    return (((sum * r + (REAL)0.5) * r + 1) * r + 1) * power.value;
}

CLONED static void NAME(sigmoid)(Matrix z, Matrix bias) {
    for (Py_ssize_t i = 0; i < z.rows; i++) {
        REAL *row = ROW(z, i);
        const REAL shift = bias.data ? ((REAL *)ROW(bias, i / bias.width))[i % bias.width] : 0;
        for (Py_ssize_t j = 0; j < z.width; j++) row[j] = 1 / (1 + NAME(exponential)(-(row[j] + shift)));
    }
}

CLONED static void NAME(through_sigmoid)(Matrix slope, Matrix output) {
    for (Py_ssize_t i = 0; i < slope.rows; i++) {
        REAL *restrict row = ROW(slope, i);
        const REAL *restrict h = ROW(output, i);
        for (Py_ssize_t j = 0; j < slope.width; j++) row[j] = row[j] * h[j] * (1 - h[j]);
    }
}

/* For each row of `labels`, `scores` has one row for each class. Returns 0 if a label is no class. */
CLONED static int NAME(cross_entropy)(Matrix scores, Matrix labels, Matrix losses) {
    const Py_ssize_t classes = scores.rows / labels.rows;
    for (Py_ssize_t group = 0; group < labels.rows; group++) {
        const Py_ssize_t first = group * classes; /* the row of class 0 */
        double loss = 0;
        for (Py_ssize_t start = 0; start < scores.width; start += BLOCK) {
            const Py_ssize_t count = LEAST(BLOCK, scores.width - start);
            const int64_t *label = (int64_t *)ROW(labels, group) + start;

            /* The top score of each column is taken off, so that no exponential overflows. */
            REAL top[BLOCK];
            memcpy(top, (REAL *)ROW(scores, first) + start, count * sizeof(REAL));
            for (Py_ssize_t k = 1; k < classes; k++) {
                const REAL *row = (REAL *)ROW(scores, first + k) + start;
                for (Py_ssize_t j = 0; j < count; j++) top[j] = row[j] > top[j] ? row[j] : top[j];
            }
            for (Py_ssize_t j = 0; j < count; j++) {
                if (label[j] < 0 || label[j] >= classes) return 0;
                loss += top[j] - ((REAL *)ROW(scores, first + label[j]))[start + j];
            }

            REAL total[BLOCK] = {0};
            for (Py_ssize_t k = 0; k < classes; k++) {
                REAL *row = (REAL *)ROW(scores, first + k) + start;
                for (Py_ssize_t j = 0; j < count; j++) {
                    row[j] = NAME(exponential)(row[j] - top[j]);
                    total[j] += row[j];
                }
            }
            if (losses.data) {
                for (Py_ssize_t j = 0; j < count; j++) loss += log(total[j]);
            }

            /* Divide by the totals to get the softmax, and subtract the one-hot labels. */
            for (Py_ssize_t j = 0; j < count; j++) total[j] = 1 / total[j];
            for (Py_ssize_t k = 0; k < classes; k++) {
                REAL *row = (REAL *)ROW(scores, first + k) + start;
                for (Py_ssize_t j = 0; j < count; j++) row[j] *= total[j];
            }
            for (Py_ssize_t j = 0; j < count; j++) ((REAL *)ROW(scores, first + label[j]))[start + j] -= 1;
        }
        if (losses.data) ((double *)losses.data)[group] = loss / scores.width;
    }
    return 1;
}

/* Every row is summed in the same order, in so many partial sums that the loop over them becomes vector instructions. */
CLONED static void NAME(row_products)(Matrix rows, const double *vector, double *products) {
    enum { PARTS = 16 };
    for (Py_ssize_t i = 0; i < rows.rows; i++) {
        const REAL *row = ROW(rows, i);
        double parts[PARTS] = {0};
        Py_ssize_t j = 0;
        for (; j + PARTS <= rows.width; j += PARTS) {
            for (int k = 0; k < PARTS; k++) parts[k] += row[j + k] * vector[j + k];
        }
        double sum = 0;
        for (; j < rows.width; j++) sum += row[j] * vector[j];
        for (int k = 0; k < PARTS; k++) sum += parts[k];
        products[i] = sum;
    }
}

/* Round one block's changes to levels of this type, and add what the levels stand for to `before`. */
#define QUANTISE(Level)                                             \
    for (Py_ssize_t j = 0; j < count; j++) {                        \
        const REAL level = (change[j] / scale + SHIFTER) - SHIFTER; \
        ((Level *)ROW(levels, i))[start + j] = (int32_t)level;      \
        after[j] = before[j] + level * scale;                       \
    }

CLONED static void NAME(quantise)(Matrix vectors, Matrix known, Matrix scales, Matrix levels, Matrix out) {
    const REAL top_level = levels.item_size == 1 ? INT8_MAX : INT16_MAX;
    const BITS all_but_sign = (BITS)-1 >> 1;
    for (Py_ssize_t i = 0; i < vectors.rows; i++) {
        for (Py_ssize_t start = 0; start < vectors.width; start += BLOCK) {
            const Py_ssize_t count = LEAST(BLOCK, vectors.width - start);
            const REAL *restrict now = (REAL *)ROW(vectors, i) + start;
            const REAL *restrict before = (REAL *)ROW(known, i) + start;
            REAL *restrict after = (REAL *)ROW(out, i) + start;

            /* Magnitudes are in the order of their bits, with NaN above all. */
            REAL change[BLOCK];
            BITS largest_bits = 0;
            for (Py_ssize_t j = 0; j < count; j++) {
                change[j] = now[j] - before[j];
                const NAME(Number) item = {.value = change[j]};
                const BITS magnitude = item.bits & all_but_sign;
                largest_bits = magnitude > largest_bits ? magnitude : largest_bits;
            }
            const NAME(Number) largest = {.bits = largest_bits};

            /* The scale travels as a float, and must not be 0. */
            const REAL exact_scale = largest.value / top_level;
            const REAL scale = (float)(exact_scale < FLT_MIN ? FLT_MIN : exact_scale);
            ((LooseFloat *)ROW(scales, i))[start / BLOCK] = scale;
            if (levels.item_size == 1) {
                QUANTISE(int8_t)
            } else {
                QUANTISE(LooseShort)
            }
        }
    }
}

/* Add one block of two weighted rows, whose items have this type, to `sum`. */
#define ADD_PAIR(Item)                                                                             \
    {                                                                                              \
        const Item *first = (Item *)ROW(rows, first_row) + start;                                  \
        const Item *second = (Item *)ROW(rows, second_row) + start;                                \
        for (Py_ssize_t j = 0; j < count; j++) {                                                   \
            sum[j] = (adds ? sum[j] : 0) + (first_weight * first[j] + second_weight * second[j]);  \
        }                                                                                          \
    }

/* See `weighted_sums` in __init__.py. A block of columns is finished while its rows are in the cache. */
CLONED static void NAME(weighted_sums)(const Matrix *arguments, REAL a, REAL c) {
    const int64_t *row_starts = (int64_t *)arguments[ROW_STARTS].data;
    const int64_t *columns = (int64_t *)arguments[COLUMNS].data;
    const double *weights = (double *)arguments[WEIGHTS].data;
    const Py_ssize_t sum_count = arguments[ROW_STARTS].width - 1;
    const Matrix rows = arguments[ROWS];
    const Matrix scales = arguments[SCALES];
    const Matrix base = arguments[BASE];
    const Matrix sums = arguments[SUMS];
    const Matrix now = arguments[NOW];
    const Matrix before = arguments[BEFORE];
    const Matrix moved = arguments[MOVED];
    const Py_ssize_t block = scales.data ? BLOCK : STRETCH;
    const int only_sums = !base.data && !moved.data;
    for (Py_ssize_t start = 0; start < rows.width; start += block) {
        for (Py_ssize_t i = 0; i < sum_count; i++) {
            const Py_ssize_t count = LEAST(block, rows.width - start);
            REAL scratch[STRETCH];
            REAL *restrict sum = only_sums ? (REAL *)ROW(sums, i) + start : scratch;
            if (row_starts[i] == row_starts[i + 1]) memset(sum, 0, count * sizeof(REAL));

            /* Two entries at a time halve the passes over `sum`. An odd last one is paired with a weight of 0. */
            for (int64_t entry = row_starts[i]; entry < row_starts[i + 1]; entry += 2) {
                const int adds = entry > row_starts[i];
                const int paired = entry + 1 < row_starts[i + 1];
                const int64_t first_row = columns[entry];
                const int64_t second_row = paired ? columns[entry + 1] : first_row;
                REAL first_weight = weights[entry];
                REAL second_weight = paired ? weights[entry + 1] : 0;
                if (scales.data) {
                    first_weight *= ((LooseFloat *)ROW(scales, first_row))[start / BLOCK];
                    second_weight *= ((LooseFloat *)ROW(scales, second_row))[start / BLOCK];
                }
                if (rows.item_size == 1) ADD_PAIR(int8_t)
                else if (rows.item_size == 2) ADD_PAIR(LooseShort)
                else if (rows.item_size == 4) ADD_PAIR(float)
                else ADD_PAIR(double)
            }

            if (only_sums) continue;
            if (base.data) {
                const REAL *earlier = (REAL *)ROW(base, i) + start;
                for (Py_ssize_t j = 0; j < count; j++) sum[j] += earlier[j];
            }
            if (sums.data) memcpy((REAL *)ROW(sums, i) + start, sum, count * sizeof(REAL));
            if (moved.data) {
                const REAL *y = (REAL *)ROW(now, i) + start;
                const REAL *previous = (REAL *)ROW(before, i) + start;
                REAL *restrict next = (REAL *)ROW(moved, i) + start;
                for (Py_ssize_t j = 0; j < count; j++) next[j] = y[j] + (a * sum[j] + c * (previous[j] - y[j]));
            }
        }
    }
}

#undef ADD_PAIR
#undef QUANTISE
#undef SHIFTER
#undef IS_DOUBLE
