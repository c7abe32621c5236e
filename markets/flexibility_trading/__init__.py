"""Microgrids lease shared storage and trade a day ahead, then share the operator's calls within the day.

It follows Xu et al. (2024), and departs from them here:

- Newton's step is full and respects limits. The paper's ignores limits, and its 20 steps come from damping.
- Rounds of consensus are counted, since they are nearly all of Newton's messages.
- The subgradient tracks the mismatch, so that it reaches the same tolerance as Newton's method.
- The storage's profit includes the rents, which (15) leaves out as a constant. It may run against the leases, or it
  could do no arbitrage without them. Its battery, like all others, has no self-discharge or reserve.
- A call's cost counts from the planned output, and is paid for. The paper names no payment.
- The operator's profit includes the fees, so that money balances, and omits its own customers, whose cost is fixed.
- Each price has a ceiling, since the search needs bounds.
- Shifting is charged on the energy moved, since the paper's signed sum is always zero.
- A seller is paid, and ADMM's penalties are added. The paper's signs are the other way round.
"""
