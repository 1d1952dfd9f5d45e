"""What the library is timed against: a plain vectorised AMP in NumPy, written from the equations alone."""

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
