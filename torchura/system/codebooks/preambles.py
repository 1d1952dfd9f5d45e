"""The preambles of the PRACH: 3GPP TS 38.211, section 6.3.3.1."""

import math
from itertools import islice

import torch
from torch import Tensor

from torchura._core.checks import whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import at_precision
from torchura.system.codebooks.dense import DenseCodebook
from torchura.system.scenario import Scenario

# N_CS for each zeroCorrelationZoneConfig, by the length, the spacing in Hz where it matters, and whether the set is
# restricted: tables 6.3.3.1-5 to -7. LTE has those of 1.25 kHz.
CYCLIC_SHIFTS = {
    (139, None, False): (0, 2, 4, 6, 8, 10, 12, 13, 15, 17, 19, 23, 27, 34, 46, 69),
    (571, None, False): (0, 8, 10, 12, 15, 17, 21, 25, 31, 40, 51, 63, 81, 114, 190, 285),
    (839, 1250, False): (0, 13, 15, 18, 22, 26, 32, 38, 46, 59, 76, 93, 119, 167, 279, 419),
    (839, 1250, True): (15, 18, 22, 26, 32, 38, 46, 55, 68, 82, 100, 128, 158, 202, 237),
    (839, 5000, False): (0, 13, 26, 33, 38, 41, 49, 55, 64, 76, 93, 119, 139, 209, 279, 419),
    (839, 5000, True): (36, 57, 72, 81, 89, 94, 103, 112, 121, 132, 137, 152, 173, 195, 216, 237),
    (1151, None, False): (0, 17, 21, 25, 30, 35, 44, 52, 63, 82, 104, 127, 164, 230, 383, 575),
}
# The root u of each even logical index for length 839. The odd index after it has 839 − u.
_EVEN_ROOTS_839 = """
    129 140 120 210 168 84 105 93 70 60 2 1 56 112 148 80 42 40 35 73 146 31 28 30 27 29 24 48 68 74 178 136 86 78
    43 39 20 21 95 202 190 181 137 125 151 217 128 142 122 203 118 110 89 103 61 55 15 14 12 23 34 37 46 207 179 145
    130 223 228 227 132 133 143 135 161 201 173 106 83 91 66 53 10 9 7 8 16 47 64 57 104 101 108 208 184 197 191 121
    141 149 216 218 152 144 134 138 199 162 176 119 158 164 174 171 170 87 169 88 107 81 82 100 98 71 59 65 50 49 26
    17 13 6 5 33 51 75 99 96 97 166 172 175 187 163 185 200 114 189 115 194 195 192 182 157 156 211 154 123 139 212
    153 213 215 150 225 224 221 220 127 147 124 193 205 206 116 160 186 167 79 85 77 92 58 62 69 54 36 32 25 18 11 4
    3 19 22 41 38 44 52 45 63 67 72 76 94 102 90 109 165 111 209 204 117 188 159 198 113 183 180 177 196 155 214 126
    131 219 222 226 230 232 262 252 418 416 413 411 376 395 283 285 379 390 363 384 388 386 361 387 360 310 354 328
    315 337 349 335 324 323 320 334 359 295 385 292 291 381 399 380 397 369 377 410 407 281 414 247 277 271 272 264
    259 237 239 244 243 275 278 250 246 417 248 394 393 370 365 300 299 364 362 298 312 313 314 353 352 343 327 350
    326 319 332 333 348 347 322 330 338 341 340 342 301 366 401 371 408 375 249 269 238 234 257 273 255 254 245 251
    412 372 282 403 396 392 391 382 389 294 297 311 344 345 318 331 325 321 346 339 351 306 289 400 378 374 415 270
    241 231 260 268 276 409 398 290 304 308 358 316 293 288 284 368 253 256 263 242 274 402 383 357 329 317 307 286
    287 266 261 236 303 356 355 405 404 406 235 267 302 309 265 233 367 296 336 305 373 280 279 419 240 258 229
"""


class PRACHCodebook(DenseCodebook):
    """The random-access preambles of LTE and 5G NR on their subcarriers, at unit energy, [L, N].

        x_u(n) = exp(−iπ·u·n(n + 1)/L)        preamble = DFT of x_u((n + v·N_CS) mod L)

    A root u gives the preambles v = 0 to ⌊L/N_CS⌋ − 1, and then the next logical root follows. A cell has 64.
    Several locations continue the same order, one after another. The source is 3GPP TS 38.211, section 6.3.3.1.

    Args:
        scenario: Gives N, and L, which is 139, 571, 839 or 1151.
        root_index: The logical index of the first root, 3GPP's prach-RootSequenceIndex.
        shift: N_CS, the cyclic shift in samples. With 0, every preamble has a root of its own.
        restricted: Use restricted set A, for fast users at length 839. It leaves out the shifts into which a
            carrier error of one subcarrier would move another preamble.

    Attributes:
        roots: [N], the root u of each preamble.

    Example:
        >>> ura.PRACHCodebook(ura.scenarios.prach(codewords=8), root_index=0, shift=46).roots
        tensor([  1,   1,   1, 138, 138, 138,   2,   2])
    """

    roots: Tensor
    restricted = False  # for a subclass that was saved without it

    def __init__(self, scenario: Scenario, root_index: int = 0, shift: int = 0, *, restricted: bool = False) -> None:
        length, size = scenario.length, scenario.total_codewords
        if scenario.real:
            raise TorchuraError("PRACH preambles are complex, but the scenario is real")
        if length not in {key[0] for key in CYCLIC_SHIFTS}:
            raise TorchuraError(f"PRACH preambles have length 139, 571, 839 or 1151, but the scenario has {length}")
        if restricted not in (True, False):
            raise TorchuraError(f"restricted must be true, for set A, or false; got {restricted!r}")
        if restricted and length != 839:
            raise TorchuraError(f"only length 839 has a restricted set, but the scenario has {length}")
        root_index, shift = whole("root_index", root_index, 0), whole("shift", shift, int(restricted))
        if root_index > length - 2:
            raise TorchuraError(f"root_index must be at most {length - 2} for length {length}, got {root_index}")
        if shift > length:
            raise TorchuraError(f"shift must be at most the length, {length}, got {shift}")
        standard = {each for key, row in CYCLIC_SHIFTS.items() if key[::2] == (length, restricted) for each in row}
        if shift not in standard:
            warn(f"shift {shift} is not a value of N_CS in TS 38.211, which for this set has {sorted(standard)}")
        in_order = logical_roots(length).roll(-root_index).tolist()
        preambles = list(islice(((u, c) for u in in_order for c in _shifts_of(u, length, shift, restricted)), size))
        if len(preambles) < size:
            raise TorchuraError(
                f"length {length} with shift {shift} has {len(preambles)} preambles, and the scenario needs {size}; "
                "use a smaller shift"
            )
        if shift and size > 1 and scenario.delays is not None:
            earliest, latest = scenario.delays.offset_range(scenario)
            if round(latest - earliest, 6) > shift:
                warn(
                    f"timing offsets span {latest - earliest:.3g} samples, more than the shift of {shift}, so a late "
                    "user cannot be told from an early one on the next preamble; use a larger shift"
                )

        roots, shifts = torch.tensor(preambles).T
        n = (torch.arange(length)[:, None] + shifts) % length
        # Whole numbers modulo 2L keep the phase exact.
        sequences = torch.exp(-1j * math.pi / length * (roots * n * (n + 1) % (2 * length)).double())
        super().__init__(at_precision(torch.fft.fft(sequences, dim=0) / length, torch.get_default_dtype()))
        self.root_index, self.shift, self.restricted = root_index, shift, bool(restricted)
        self.register_buffer("roots", roots.contiguous(), persistent=False)


def logical_roots(length: int) -> Tensor:
    """[L − 1], the root u of each logical index."""
    even = torch.tensor([*map(int, _EVEN_ROOTS_839.split())]) if length == 839 else torch.arange(1, length // 2 + 1)
    return torch.stack([even, length - even], dim=1).flatten()


def _shifts_of(root: int, length: int, shift: int, restricted: bool) -> list[int]:
    """The cyclic shift of each preamble that a root gives."""
    if not restricted:
        return list(range(0, length - shift + 1, shift)) if shift else [0]
    # A carrier error of one subcarrier moves a preamble by d samples.
    d = min(pow(root, -1, length), pow(-root, -1, length))
    if shift <= d < length / 3:
        in_group = d // shift
        start = 2 * d + in_group * shift
        groups = length // start
        extra = max((length - 2 * d - groups * start) // shift, 0)
    elif length / 3 <= d <= (length - shift) / 2:
        in_group = (length - 2 * d) // shift
        start = length - 2 * d + in_group * shift
        groups = d // start
        extra = min(max((d - groups * start) // shift, 0), in_group)
    else:
        return []
    return [start * (v // in_group) + v % in_group * shift for v in range(in_group * groups + extra)]
