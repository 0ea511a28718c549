"""The other methods in dense form, each as a generator of the agents' iterates, step by step.

W mixes, eta is the step size, b the batch size and S the length of a loop.
"""

from itertools import count

import numpy as np


def tracking(f, W, eta, estimate, v, y=None, adapt_first=False):
    x, y = np.zeros((f.n, f.d)), v if y is None else y
    for t in count(1):
        x, old = W @ (x - eta * y) if adapt_first else W @ x - eta * y, x
        v, before = estimate(t, x, old, v), v
        y = W @ (y + v - before) if adapt_first else W @ y + v - before
        yield x


def start(f):
    return np.zeros((f.n, f.d))


def dsgt(f, W, eta, b, S):
    x = start(f)
    y = g = f.sampled(b, x)
    while True:
        x = W @ (x - eta * y)
        g, before = f.sampled(b, x), g
        y = W @ y + g - before
        yield x


def diging(f, W, eta, b, S):
    return tracking(f, W, eta, lambda t, x, old, v: f.sampled(b, x), f.sampled(b, start(f)))


def gt_saga(f, W, eta, b, S):
    parts = int(np.ceil(f.N / f.n / b))

    def part(i, r, x):
        rows = range(r, m := len(f.shards[i][1]), parts)
        return parts * len(rows) / m * f.gradient(i, x, rows) if rows else 0 * x

    def estimate(t, x, old, v):
        v = np.empty_like(v)
        for i in range(f.n):
            g = part(i, r := f.rngs[i].integers(parts), x[i])
            v[i], table[i, r] = g - table[i, r] + table[i].mean(axis=0), g
        return v

    table = np.array([[part(i, r, start(f)[i]) for r in range(parts)] for i in range(f.n)])
    return tracking(f, W, eta, estimate, f.stacked(start(f)))


def gt_svrg(f, W, eta, b, S):
    anchors = [start(f)]

    def estimate(t, x, old, v):
        if t % S:
            return f.difference(b, x, anchors[-1]) + f.stacked(anchors[-1])
        anchors.append(x)
        return f.stacked(x)

    return tracking(f, W, eta, estimate, f.stacked(start(f)))


def gt_hsgd(f, W, eta, b, S):
    def estimate(t, x, old, v):
        batches = [f.sample(i, b) for i in range(f.n)]
        return np.array(
            [f.gradient(i, x[i], Z) + 0.9 * (v[i] - f.gradient(i, old[i], Z)) for i, Z in enumerate(batches)]
        )

    return tracking(f, W, eta, estimate, f.stacked(start(f)), adapt_first=True)


def coin(t, p):
    return np.random.default_rng([0, 8, t]).random() < p


def dearest(f, W, eta, b, S):
    def estimate(t, x, old, v):
        return f.stacked(x) if coin(t, 0.3) else v + f.difference(b, x, old)

    v = f.stacked(start(f))
    return tracking(f, W, eta, estimate, v, np.tile(v.mean(axis=0), (f.n, 1)), adapt_first=True)


def extra(f, W, eta, b, S):
    p = start(f)
    x = W @ p - eta * f.stacked(p)
    while True:
        yield x
        x, p = x + W @ x - (p + W @ p) / 2 - eta * (f.stacked(x) - f.stacked(p)), x


def nids(f, W, eta, b, S):
    x = p = start(f)
    while True:
        p, before = x - eta * f.sampled(b, x), p
        yield (x := (np.eye(f.n) + W) / 2 @ (p + x - before))


def network_svrg(f, W, eta, b, S, recursive=False):
    u = start(f)
    s = q = f.stacked(u)
    while True:
        u = a = W @ u
        s, q = W @ s + f.stacked(a) - q, f.stacked(a)
        v = s
        for step in range(1, S + 1):
            u, old = u - eta * v, u
            yield u
            if step < S:
                v = v + f.difference(b, u, old) if recursive else s + f.difference(b, u, a)


def network_sarah(*arguments):
    return network_svrg(*arguments, recursive=True)


def k_gt(f, W, eta, b, S):
    x = c = start(f)
    while True:
        u = x
        for _ in range(S):
            u = u - eta * (f.sampled(b, u) + c)
        z = (x - u) / (S * eta)
        x, c = W @ u, c - z + W @ z
        yield from [x] * S


def qg_dsgdm(f, W, eta, b, S):
    x = u = start(f)
    while True:
        x, old = W @ (x - eta * (0.9 * u + f.sampled(b, x))), x
        u = 0.9 * u + 0.1 * (old - x) / eta
        yield x


def largest_half(vectors):
    return np.where(np.abs(vectors).argsort().argsort() >= vectors.shape[1] // 2, vectors, 0)


def choco(f, W, eta, b, S):
    x = h = start(f)
    while True:
        z = x - eta * f.sampled(b, x)
        h = h + largest_half(z - h)
        yield (x := z + 0.4 * (W @ h - h))


def beer(f, W, eta, b, S):
    x = h = k = start(f)
    y = v = f.stacked(x)
    while True:
        x = x + 0.4 * (W @ h - h) - eta * y
        h = h + largest_half(x - h)
        v, before = f.sampled(b, x), v
        y = y + 0.4 * (W @ k - k) + v - before
        k = k + largest_half(y - k)
        yield x


def sgp(f, A, eta, b, S):
    """A[i, j] is 1 where i hears from j, itself included."""
    z, w, P = start(f), np.ones((f.n, 1)), A / A.sum(axis=0)
    while True:
        z, w = P @ (z - eta * f.sampled(b, z / w)), P @ w
        yield z / w


def push_pull(f, A, eta, b, S):
    x, P, R = start(f), A / A.sum(axis=0), A / A.sum(axis=1, keepdims=True)
    y = v = f.stacked(x)
    while True:
        x = R @ (x - eta * y)
        v, before = f.sampled(b, x), v
        y = P @ y + v - before
        yield x
