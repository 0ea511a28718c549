"""The paper's listings in dense, serial form, sharing no code with the package and skipping no step.

The one thing in common is how an agent draws its random numbers, since the iterates depend on that.
"""

import numpy as np
from numpy.polynomial import Chebyshev


def chebyshev(W, rounds):
    """T_K(W / alpha) / T_K(1 / alpha), from the eigendecomposition; W^K where the paper has no better."""
    alpha = np.linalg.norm(W - 1 / len(W), 2)
    if alpha < 1e-12 or not np.allclose(W, W.T):
        return np.linalg.matrix_power(W, rounds)
    values, vectors = np.linalg.eigh(W)
    T = Chebyshev.basis(rounds)
    return vectors * (T(values / alpha) / T(1 / alpha)) @ vectors.T


class Logistic:
    """Logistic regression with the nonconvex regulariser, on unequal shards."""

    def __init__(self, shards, reg, seed=0):
        self.shards = [(np.column_stack([X, np.ones(len(X))]), y) for X, y in shards]
        self.n = len(shards)  # agents
        self.d = self.shards[0][0].shape[1]  # parameters
        self.reg = reg
        self.N = sum(len(y) for _, y in shards)  # rows
        self.rngs = [np.random.default_rng([seed, 1, i]) for i in range(self.n)]

    def sample(self, i, b):
        """Agent i's next mini-batch, as row numbers."""
        m = len(self.shards[i][1])
        return self.rngs[i].choice(m, b, replace=False, shuffle=False) if b < m else np.arange(m)

    def gradient(self, i, x, batch=None):
        X, y = self.shards[i]
        batch = range(len(y)) if batch is None else batch
        each = [(1 / (1 + np.exp(-X[j] @ x)) - y[j]) * X[j] + 2 * self.reg * x / (1 + x**2) ** 2 for j in batch]
        return self.n * len(y) / self.N * np.mean(each, axis=0)

    def stacked(self, x):
        """Each agent's full gradient, at its own row of x."""
        return np.array([self.gradient(i, x[i]) for i in range(self.n)])

    def sampled(self, b, x):
        """Each agent's gradient on a new mini-batch."""
        return np.array([self.gradient(i, x[i], self.sample(i, b)) for i in range(self.n)])

    def difference(self, b, new, old):
        """Each agent's change of gradient from `old` to `new`, on one new mini-batch."""
        batches = [self.sample(i, b) for i in range(self.n)]
        return np.array([self.gradient(i, new[i], Z) - self.gradient(i, old[i], Z) for i, Z in enumerate(batches)])

    def global_gradient(self, x):
        return self.stacked([x] * self.n).mean(axis=0)

    def loss(self, x):
        data = sum((np.logaddexp(0, X @ x) - y * (X @ x)).sum() for X, y in self.shards)
        return data / self.N + self.reg * (x**2 / (1 + x**2)).sum()


def destress(f, W, eta, b, S, T, k_in, k_out, p=1.0, momentum=0.0):
    """Algorithm 1. Returns x after each outer loop, and every u that the output is drawn from."""
    W_in = chebyshev(W, k_in)
    W_out = chebyshev(W, k_out)
    u = x = np.zeros((f.n, f.d))
    s = np.tile(f.global_gradient(x[0]), (f.n, 1))
    velocity = 0
    outer = [x]
    inner = []
    for _ in range(T):
        x_old = x
        x = u
        s = W_out @ (s + f.stacked(x) - f.stacked(x_old))
        v = s
        for step in range(1, S + 1):
            inner.append(u)
            velocity = momentum * velocity + v
            u_old = u
            u = W_in @ (u - eta * velocity)
            g = v.copy()
            for i in range(f.n):
                rng = f.rngs[i]
                if step == S:  # the package draws nothing for this unread step
                    f.rngs[i] = np.random.default_rng(0)
                if p == 1 or f.rngs[i].random() < p:
                    batch = f.sample(i, b)
                    g[i] += (f.gradient(i, u[i], batch) - f.gradient(i, u_old[i], batch)) / p
                f.rngs[i] = rng
            v = W_in @ g
        outer.append(u)
    return np.array(outer), np.array(inner)


def dsgd(f, W, schedule, b, steps, momentum=0.0):
    x = [np.zeros((f.n, f.d))]
    velocity = 0
    for t in range(steps):
        velocity = momentum * velocity + np.array([f.gradient(i, x[-1][i], f.sample(i, b)) for i in range(f.n)])
        x.append(W @ (x[-1] - schedule(t) * velocity))
    return np.array(x)


def gt_sarah(f, W, eta, b, q, steps):
    x = [np.zeros((f.n, f.d))]
    v = y = f.stacked(x[0])
    for t in range(1, steps + 1):
        x.append(W @ x[-1] - eta * y)
        v_old = v
        if t % q == 0:
            v = f.stacked(x[-1])
        else:
            batches = [f.sample(i, b) for i in range(f.n)]
            v = v + [f.gradient(i, x[-1][i], Z) - f.gradient(i, x[-2][i], Z) for i, Z in enumerate(batches)]
        y = W @ y + v - v_old
    return np.array(x)


def sarah(f, eta, b, S, T):
    """Centralised SARAH (Nguyen et al.), for one agent."""
    w = [np.zeros(f.d)]
    for _ in range(T):
        v = f.gradient(0, w[-1])
        w.append(w[-1] - eta * v)
        for _ in range(S - 1):
            batch = f.sample(0, b)
            v = f.gradient(0, w[-1], batch) - f.gradient(0, w[-2], batch) + v
            w.append(w[-1] - eta * v)
    return np.array(w[::S])


def tracking(f, W, eta, steps):
    """Gradient tracking with whole shards, as in the manual's example of a user's method."""
    x = [np.zeros((f.n, f.d))]
    y = f.stacked(x[0])
    for _ in range(steps):
        x.append(W @ x[-1] - eta * y)
        y = W @ y + f.stacked(x[-1]) - f.stacked(x[-2])
    return np.array(x)
