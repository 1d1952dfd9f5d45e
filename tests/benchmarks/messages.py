"""One pass over a frame of long messages, against the detection alone of its 32 slots by a plain EP in NumPy."""

import time
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit

import torchura as ura
from tests.benchmarks.timing import show

CONFIG = Path(__file__).parents[2] / "configs" / "messages.yaml"
ITERATIONS, DAMPING = 22, 0.75  # less damping oscillates with 300 users


def numpy_ep(s, y, activity, noise_var):
    """The LLRs of one slot at unit gain, in single precision. An L×L factor of Y Yᴴ stands in for Y."""
    (length, size), antennas = s.shape, y.shape[1]
    y, log_odds = np.linalg.qr(y.conj().T, mode="r").conj().T, float(np.log(activity / (1 - activity)))
    m, v = np.zeros((size, length), s.dtype), np.full(size, activity, np.float32)
    adjoint, identity = np.ascontiguousarray(s.conj().T), np.eye(length, dtype=s.dtype)
    for _ in range(ITERATIONS):
        # SciPy's solvers bring threads of their own, which would fight with NumPy's.
        whitener = np.linalg.inv(np.linalg.cholesky((s * v) @ adjoint + noise_var * identity))
        white = adjoint @ whitener.conj().T
        inverse_q = 1 / (white.real**2 + white.imag**2).sum(1)
        r = m + white @ (whitener @ (y - s @ m)) * inverse_q[:, None]
        c = inverse_q - v
        w, energy = 1 / (1 + c), (r.real**2 + r.imag**2).sum(1)
        llr = w / c * energy - antennas * np.log1p(1 / c)
        posterior = expit(llr + log_odds)
        posterior[posterior < 1e-12] = 0  # denormal numbers would slow the baseline unfairly
        p = np.minimum(posterior * w * (1 + (1 - posterior) * w / c * energy / antennas), 0.9)
        m = DAMPING * m + ((1 - DAMPING) * (posterior * w - p) / (1 - p))[:, None] * r
        v = DAMPING * v + (1 - DAMPING) * c * p / (1 - p)
    return llr


def compare(users, ebn0_db):
    experiment = ura.Experiment(CONFIG, [f"messages.users={users}", f"messages.ebn0_db={ebn0_db}"])
    keys, scenario, codebook = experiment.config["messages"], experiment.scenario, experiment.detector.codebook
    decoder = ura.MessageDecoder(experiment.detector, ura.TreeCode(keys["section_bits"], keys["parity"]))
    y, bits, _ = ura.FrameDataset(scenario, codebook, decoder.code, users=users)[0]
    s, activity = codebook.matrix.numpy(), float(scenario.activity)

    def plain(slots):
        return [numpy_ep(s, slot, activity, scenario.noise_var) for slot in slots.numpy()]

    # Half of the plain slots go before the frame and half after it, so that a drift of the machine cancels.
    seconds, answers = [], []
    clock = time.perf_counter if torch.get_num_threads() > 1 else time.process_time
    for contestant, slots in (plain, y[:16]), (decoder, y), (plain, y[16:]):
        start = clock()
        answers.append(contestant(slots))
        seconds.append(clock() - start)
    ours, theirs = seconds[1], seconds[0] + seconds[2]
    sent = np.take_along_axis(np.stack(answers[0] + answers[2]), decoder.code.encode(bits).T.numpy(), 1)
    assert (sent > 0).mean() > 0.9, "the baseline does not detect"
    show(f"A frame of {users} long messages", f"{ours:.1f} s, {ours / theirs:.2f} of a NumPy EP's time", "at most 1")


def run():
    compare(100, -9.5)
    compare(300, -5.5)


if __name__ == "__main__":
    run()
