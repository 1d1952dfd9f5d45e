"""What the library is timed against: plain vectorised AMP and EP in NumPy, written from the equations alone."""

import numpy as np
from scipy.special import expit


class NumpyAMP:
    """Two dense products an iteration, both on matrices that are laid out for them beforehand."""

    def __init__(self, scenario, matrix, iterations):
        self.s = np.ascontiguousarray(matrix)
        self.s_adjoint = np.ascontiguousarray(matrix.conj().T)
        real = self.s.real.dtype
        self.gains = scenario.gains.numpy().repeat(scenario.antennas, axis=1).astype(real)[:, None]
        self.log_odds = scenario.activity.logit().numpy().astype(real)[:, None]
        self.antennas, self.iterations = scenario.antennas, iterations

    def __call__(self, y):
        """X and the LLRs for one slot. All locations have equally many codewords."""
        length, antennas = y.shape
        x = np.zeros((self.s.shape[1], antennas), dtype=y.dtype)
        z, slope = np.zeros_like(y), 0
        for _ in range(self.iterations):
            z = y - self.s @ x + z * slope
            c = (z.real**2 + z.imag**2).mean(0).reshape(-1, self.antennas).mean(1).repeat(self.antennas)
            r = self.s_adjoint @ z
            r += x
            r = r.reshape(len(self.gains), -1, antennas)
            power = r.real**2 + r.imag**2
            w = self.gains / (self.gains + c)
            llr = (power @ (w / c).swapaxes(1, 2))[..., 0] - np.log1p(self.gains / c).sum(-1)
            posterior = expit(llr + self.log_odds)
            posterior[posterior < 1e-20] = 0  # denormal numbers would slow the baseline unfairly
            doubt = (posterior * (1 - posterior))[:, None] @ power
            slope = (w * posterior.sum(1)[:, None, None] + w * w / c * doubt).sum((0, 1)) / length
            r *= posterior[..., None] * w
            x = r.reshape(x.shape)
        return x, llr.ravel()


class NumpyEP:
    """One radio unit in double precision. It avoids SciPy's solvers, whose threads would fight with NumPy's."""

    def __init__(self, scenario, matrix, iterations=20, damping=0.5):
        self.s = np.ascontiguousarray(matrix, dtype=complex)
        self.s_adjoint = np.ascontiguousarray(self.s.conj().T)
        self.gains = scenario.gains.numpy()[scenario.row_location, 0]
        self.activity = scenario.activity.numpy()[scenario.row_location]
        self.noise_var, self.iterations, self.damping = scenario.noise_var, iterations, damping

    def __call__(self, y):
        """X and the LLRs for one slot."""
        (length, antennas), s, g, keep = y.shape, self.s, self.gains, self.damping
        m, v = np.zeros((len(g), antennas), dtype=complex), self.activity * g
        for _ in range(self.iterations):
            inverse = np.linalg.inv(np.linalg.cholesky((s * v) @ self.s_adjoint + self.noise_var * np.eye(length)))
            white, misfit = inverse @ s, inverse @ (y - s @ m)
            q = (white.real**2 + white.imag**2).sum(0)
            c, r = np.maximum(1 / q - v, self.noise_var / 2), m + white.conj().T @ misfit / q[:, None]
            w = g / (g + c)
            snr = (r.real**2 + r.imag**2).mean(1) * w / c
            llr = antennas * (snr - np.log1p(g / c))
            posterior = expit(llr + np.log(self.activity / (1 - self.activity)))
            posterior[posterior < 1e-40] = 0  # denormal numbers would slow the baseline unfairly
            p = np.minimum(posterior * w * (1 + (1 - posterior) * snr), 0.9)
            m = keep * m + ((1 - keep) * (posterior * w - p) / (1 - p))[:, None] * r
            v = keep * v + (1 - keep) * c * p / (1 - p)
        return (posterior * w)[:, None] * r, llr
