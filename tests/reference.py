"""The methods in plain NumPy, with dense matrices, written from their formulas."""

import numpy as np
from scipy.special import expit


class Model:
    """phi_i(x) = loss(a_i'x, b_i) + l2 / 2 |x|^2, for the paper's two losses."""

    def __init__(self, X, y, l2, convex=True):
        self.A = X.toarray() if hasattr(X, "toarray") else X
        self.y, self.l2, self.convex = y, l2, convex
        self.N, self.n = X.shape
        self.all = np.arange(self.N)

    def _terms(self, x, rows):
        margins, y = self.A[rows] @ x, self.y[rows]
        u, b = expit(margins), (y + 1) / 2
        if self.convex:
            return np.logaddexp(0, -y * margins), u - b, u * (1 - u)
        second = -u * (1 - u) * (b - 2 * (1 + b) * u + 3 * u**2)
        return (b - u) ** 2 / 2, -u * (1 - u) * (b - u), second

    def value(self, x, rows):
        return self._terms(x, rows)[0].mean() + self.l2 / 2 * x @ x

    def loss_grads(self, x, rows):
        return self._terms(x, rows)[1][:, None] * self.A[rows]

    def grad(self, x, rows):
        return self.loss_grads(x, rows).mean(axis=0) + self.l2 * x

    def hessian(self, x, rows):
        A = self.A[rows]
        return (A.T * self._terms(x, rows)[2]) @ A / len(rows) + self.l2 * np.eye(self.n)


def inverse_hessian(pairs, n, h0=None):
    if pairs and h0 is None:
        h0 = pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1])
    H = np.eye(n) * (h0 or 1)
    for s, y in pairs:
        V = np.eye(n) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return H


def block_inverse_hessian(blocks, n):
    H = np.eye(n)
    for D, Y in blocks:
        K = np.linalg.inv(D.T @ Y)
        V = np.eye(n) - Y @ K @ D.T
        H = D @ K @ D.T + V.T @ H @ V
    return H


def damped(s, y, gamma):
    if s @ y >= 0.25 * gamma * s @ s:
        return y
    nu = 0.75 * gamma * (s @ s) / (gamma * s @ s - s @ y)
    return nu * y + (1 - nu) * gamma * s


def add_averaged_pair(pairs, model, xs, rows, l, damping):  # noqa: E741
    """`xs` holds x_0 to x_k."""
    k = len(xs) - 1
    if k % l or k < 2 * l:
        assert len(rows) == 0
        return
    w = np.mean(xs[-l:], axis=0)
    s = w - np.mean(xs[-2 * l : -l], axis=0)
    y = model.hessian(w, rows) @ s
    if damping:
        previous = pairs[-1][1] @ pairs[-1][1] / (pairs[-1][0] @ pairs[-1][1]) if pairs else 0
        y = damped(s, y, max(previous, 1e-2))
    if s @ y > 0:
        pairs.append((s, y))


def algorithm_2(
    model,
    draws,
    initial_step=1.0,
    memory=10,
    pair_interval=5,
    slack_decay=0.999,
    check_slack=100.0,
    max_rejections=100_000,
    fallback_horizon=1e6,
    refresh_after_step=True,
    second_order=True,
):
    """LSOS-BFGS from zero, on the given (N_k, D_k, T_k). It yields x, t, j, K_f and ind."""
    xs, pairs, K_f, ind = [np.zeros(model.n)], [], 0, False
    J = model.loss_grads(xs[0], model.all)
    for k, (batch, check, hessian_rows) in enumerate(draws):
        x, zeta, j = xs[-1], slack_decay**k, 0
        g = (model.loss_grads(x, batch) - J[batch]).mean(axis=0) + J.mean(axis=0) + model.l2 * x
        d = -inverse_hessian(pairs[-memory:], model.n) @ g
        if k == 0:
            first_length = np.linalg.norm(d)
        if ind:
            t = fallback_horizon / (fallback_horizon + k) / first_length
            xs.append(x + t * d)
        else:
            t = initial_step
            while model.value(x + t * d, batch) > model.value(x, batch) + 1e-4 * t * g @ d + zeta:
                t, j = t / 2, j + 1
            decrease = 1e-6 * np.sum(model.grad(x, check) ** 2)
            if (
                model.value(x + t * d, check)
                <= model.value(x, check) - decrease + check_slack * zeta
            ):
                xs.append(x + t * d)
            else:
                xs.append(x)
                K_f += 1
                ind = K_f > max_rejections
        J[batch] = model.loss_grads(xs[-1] if refresh_after_step else x, batch)
        if second_order:
            add_averaged_pair(pairs, model, xs, hessian_rows, pair_interval, not model.convex)
        yield xs[-1], t, j, K_f, ind


def svrg_method(name, model, draws, step, steps_per_epoch, memory, q=None):
    """The iterates of a baseline, on the given (batch, Hessian rows or Gaussian sketch)."""
    xs, stored, gamma, directions = [np.zeros(model.n)], [], 1.0, []
    for k, (batch, extra) in enumerate(draws):
        x = xs[-1]
        if k % steps_per_epoch == 0:
            anchor = x
        g = model.grad(x, batch) - model.grad(anchor, batch) + model.grad(anchor, model.all)
        if name == "gaussian":
            stored.append((extra.T, model.hessian(x, batch) @ extra.T))
        if name in ("prev", "gaussian"):
            H = block_inverse_hessian(stored[-memory:], model.n)
        else:
            H = inverse_hessian(stored[-memory:], model.n, 1 / gamma if name != "mnj" else None)
        xs.append(x - step * H @ g)
        if name == "mnj":
            add_averaged_pair(stored, model, xs, extra, 5, damping=False)
        elif name == "sdlbfgs_vr":
            s, y = xs[-1] - x, model.grad(xs[-1], batch) - model.grad(x, batch)
            gamma = max(y @ y / (s @ y), 1e-2) if s @ y > 0 else 1e-2
            stored.append((s, damped(s, y, gamma)))
        elif name == "prev":
            directions.append(-H @ g)
            if len(directions) == q:
                D, directions = np.array(directions).T, []
                stored.append((D, model.hessian(x, batch) @ D))
    return np.array(xs[1:])


def iqn(model, steps):
    """The published form: each iterate is a direct solve for the summed models' minimiser."""
    z = np.zeros((model.N, model.n))
    g = np.array([model.grad(z[i], [i]) for i in model.all])
    B = np.array([np.eye(model.n)] * model.N)

    def minimiser():
        return np.linalg.solve(B.sum(axis=0), np.einsum("ijk,ik->j", B, z) - g.sum(axis=0))

    for k in range(steps):
        i, x = k % model.N, minimiser()
        s, y = x - z[i], model.grad(x, [i]) - g[i]
        B[i] += np.outer(y, y) / (s @ y) - np.outer(B[i] @ s, B[i] @ s) / (s @ B[i] @ s)
        z[i], g[i] = x, g[i] + y
        yield minimiser()
