"""The other methods in dense form, each as a generator of the agents' iterates, step by step.

W mixes, eta is the step size, b the batch size and S the length of a loop.
"""

from itertools import count

import numpy as np


def tracking(f, W, eta, estimate, v, y=None, adapt_first=False):
    """Gradient tracking, where `estimate(t, x, x_old, v_old)` gives the next v. By default y starts as v."""
    x = start(f)
    if y is None:
        y = v
    for t in count(1):
        x_old = x
        v_old = v
        if adapt_first:
            x = W @ (x - eta * y)
            v = estimate(t, x, x_old, v_old)
            y = W @ (y + v - v_old)
        else:
            x = W @ x - eta * y
            v = estimate(t, x, x_old, v_old)
            y = W @ y + v - v_old
        yield x


def start(f):
    return np.zeros((f.n, f.d))


def dsgt(f, W, eta, b, S):
    x = start(f)
    y = g = f.sampled(b, x)
    while True:
        x = W @ (x - eta * y)
        g_old = g
        g = f.sampled(b, x)
        y = W @ y + g - g_old
        yield x


def diging(f, W, eta, b, S):
    return tracking(f, W, eta, lambda t, x, old, v: f.sampled(b, x), f.sampled(b, start(f)))


def gt_saga(f, W, eta, b, S):
    parts = int(np.ceil(f.N / f.n / b))

    def part(i, r, x):
        m = len(f.shards[i][1])
        rows = range(r, m, parts)
        if not rows:
            return np.zeros_like(x)
        return parts * len(rows) / m * f.gradient(i, x, rows)

    def estimate(t, x, old, v):
        v = np.empty_like(v)
        for i in range(f.n):
            r = f.rngs[i].integers(parts)
            g = part(i, r, x[i])
            v[i] = g - table[i, r] + table[i].mean(axis=0)
            table[i, r] = g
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
    """The draw that all agents share in step t."""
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
        x_new = x + W @ x - (p + W @ p) / 2 - eta * (f.stacked(x) - f.stacked(p))
        p = x
        x = x_new


def nids(f, W, eta, b, S):
    x = p = start(f)
    while True:
        p_old = p
        p = x - eta * f.sampled(b, x)
        x = (np.eye(f.n) + W) / 2 @ (p + x - p_old)
        yield x


def network_svrg(f, W, eta, b, S, recursive=False):
    u = start(f)
    s = q = f.stacked(u)
    while True:
        u = a = W @ u
        q_old = q
        q = f.stacked(a)
        s = W @ s + q - q_old
        v = s
        for step in range(1, S + 1):
            old = u
            u = u - eta * v
            yield u
            if step == S:
                break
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
        x = W @ u
        c = c - z + W @ z
        yield from [x] * S


def diloco(f, W, eta, b, S, direction=lambda g, x: g, outer_step=0.7, outer_momentum=0.9):
    x = m = start(f)
    while True:
        u = x
        for _ in range(S):
            u = u - eta * direction(f.sampled(b, u), u)
        d = x - W @ u
        m = outer_momentum * m + d
        x = x - outer_step * (d + outer_momentum * m)
        yield from [x] * S


def qg_dsgdm(f, W, eta, b, S):
    x = u = start(f)
    while True:
        old = x
        x = W @ (x - eta * (0.9 * u + f.sampled(b, x)))
        u = 0.9 * u + 0.1 * (old - x) / eta
        yield x


def largest_half(vectors):
    return np.where(np.abs(vectors).argsort().argsort() >= vectors.shape[1] // 2, vectors, 0)


def choco(f, W, eta, b, S):
    x = h = start(f)
    while True:
        z = x - eta * f.sampled(b, x)
        h = h + largest_half(z - h)
        x = z + 0.4 * (W @ h - h)
        yield x


def beer(f, W, eta, b, S):
    x = h = k = start(f)
    y = v = f.stacked(x)
    while True:
        x = x + 0.4 * (W @ h - h) - eta * y
        h = h + largest_half(x - h)
        v_old = v
        v = f.sampled(b, x)
        y = y + 0.4 * (W @ k - k) + v - v_old
        k = k + largest_half(y - k)
        yield x


def sgp(f, A, eta, b, S):
    """A[i, j] is 1 where i hears from j, itself included."""
    P = A / A.sum(axis=0)
    z = start(f)
    w = np.ones((f.n, 1))
    while True:
        z = P @ (z - eta * f.sampled(b, z / w))
        w = P @ w
        yield z / w


def push_pull(f, A, eta, b, S):
    P = A / A.sum(axis=0)
    R = A / A.sum(axis=1, keepdims=True)
    x = start(f)
    y = v = f.stacked(x)
    while True:
        x = R @ (x - eta * y)
        v_old = v
        v = f.sampled(b, x)
        y = P @ y + v - v_old
        yield x
