"""All that `AMP`, `VAMP` and `EP` do around their layers. It may branch on values; the layers never do.

For one call, in this order:

1. `policy` reads the detector's options, and says which of the following may run.
2. `attempts` decodes every slot once. Around each step, `stepping` repeats it, learns the noise or stops a slot
   that has settled. `screening` and `ep_shortcuts` save time, and `record` keeps what is asked for.
3. `trouble` tells which slots oscillated or diverged. `attempts` decodes those again with more damping.
4. `noise_check` tells whose noise was not as assumed. `attempts` decodes those again with `learned_noise`.
5. `mismatch` flags the slots that still do not fit, and names the likely cause.

While a detector is traced, no value can be seen. Then only the first attempt runs, and a slot that diverges keeps its
best iterate.
"""
