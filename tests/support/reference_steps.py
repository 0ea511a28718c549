"""The step rules and DESTRESS's options in dense form. A rule maps the stacked estimates and iterates to directions."""

import numpy as np

from .reference import chebyshev


def heavy_ball(beta):
    seen = []

    def direction(v, x):
        seen.append(v)
        return sum(beta**age * past for age, past in enumerate(reversed(seen)))

    return direction


def adam(beta):
    seen = []

    def direction(v, x):
        seen.append(v)
        ages = np.arange(len(seen))[::-1]
        first = np.average(seen, axis=0, weights=beta**ages)
        second = np.average(np.square(seen), axis=0, weights=0.999**ages)
        return first / (np.sqrt(second) + 1e-8)

    return direction


def orthogonal(beta, layers, damping=1e-4, block_size=None):
    """`layers` holds (rows, columns, whether a bias follows)."""
    velocity = heavy_ball(beta)

    def whitened(matrix):
        U, s, Vt = np.linalg.svd(matrix, False)
        return U * (s / np.sqrt(s**2 + damping * s[0] ** 2)) @ Vt

    def in_blocks(matrix):
        if len(matrix) > matrix.shape[1]:
            return in_blocks(matrix.T).T
        count = -(-len(matrix) // (block_size or len(matrix)))
        cuts = [len(matrix) * block // count for block in range(1, count)]
        return np.vstack([whitened(block) for block in np.split(matrix, cuts)]) / count**0.25

    def orthogonalised_pieces(vector):
        for rows, columns, bias in layers:
            weights, biases, vector = np.split(vector, [rows * columns, rows * (columns + bias)])
            result = in_blocks(np.hstack([weights.reshape(rows, -1), biases.reshape(rows, -1)]))
            yield from (result[:, :columns].ravel(), result[:, columns:].ravel())

    def direction(v, x):
        ahead = v + beta * velocity(v, x)
        return np.array([np.concatenate(list(orthogonalised_pieces(own))) for own in ahead])

    return direction


def lbfgs(smoothness):
    """The BFGS update of a full matrix, on all agents' vectors laid end to end."""
    points = []
    estimates = []

    def direction(v, x):
        points.append(x.ravel())
        estimates.append(v.ravel())
        pairs = list(zip(np.diff(points, axis=0), np.diff(estimates, axis=0), strict=True))
        scale = 1 / smoothness
        if pairs:
            s, y = pairs[-1]
            scale = s @ y / (y @ y)
        identity = np.eye(v.size)
        H = identity * scale
        for s, y in pairs:
            left = identity - np.outer(s, y) / (s @ y)
            H = left @ H @ left.T + np.outer(s, s) / (s @ y)
        return (H @ v.ravel()).reshape(v.shape)

    return direction


def destress(f, W, direction, etas, b, S, k_in, k_out, one_message=False, local_steps=1, large_batch=10**9, k_0=None):
    """x after each outer loop. `etas` holds the step size of each. With `k_0`, so many rounds start the tracker."""
    W_in = chebyshev(W, k_in)
    W_out = chebyshev(W, k_out)
    anchor = np.zeros((f.n, f.d))  # where the last gradient was taken
    x = [anchor]
    gradient = f.sampled(large_batch, anchor)
    s = np.tile(gradient.mean(axis=0), (f.n, 1))
    if k_0:
        s = chebyshev(W, k_0) @ gradient
    for eta in etas:
        u = x[-1]
        v = s
        for step in range(1, S + 1):
            M = W_in if step % local_steps == 0 or step == S else np.eye(f.n)
            moved = u - eta * direction(v, u)
            travels_with_s = one_message and step == S
            u = W_out @ moved if travels_with_s else M @ moved
            anchor_old = anchor
            anchor = moved if one_message else u
            if step < S:
                v = M @ (v + f.difference(b, anchor, anchor_old))
        gradient_old = gradient
        gradient = f.sampled(large_batch, anchor)
        s = W_out @ (s + gradient - gradient_old)
        x.append(u)
    return np.array(x)


def overlapped_destress(f, W, direction, etas, b, S, k_in, k_out, local_steps=1, large_batch=10**9):
    """x after each outer loop. `sent` is what the present block of local steps has on its way."""
    u = anchor = np.zeros((f.n, f.d))
    x = [u]
    gradient = f.sampled(large_batch, u)
    s = v = np.tile(gradient.mean(axis=0), (f.n, 1))
    for eta in etas:
        sent = s
        s = chebyshev(W, k_out) @ s
        for block, steps in enumerate(np.split(np.arange(S), range(local_steps, S, local_steps))):
            moves = news = np.zeros_like(u)
            for step in steps:
                move = -eta * direction((2 * v + sent) / 3 + news, u + moves)
                moves = moves + move
                anchor_old, anchor = anchor, u + moves + move
                if step < S - 1:
                    news = news + f.difference(b, anchor, anchor_old)
            M = chebyshev(W, k_in if block else k_out)
            u, v = M @ u + moves, M @ sent
            sent = v + news
        gradient_old, gradient = gradient, f.sampled(large_batch, anchor)
        s = s + gradient - gradient_old
        x.append(u)
    return np.array(x)
