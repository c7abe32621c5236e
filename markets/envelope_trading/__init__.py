"""Peer-to-peer-to-grid trading inside dynamic operating envelopes (Jiang, Guo, Sun and Wang).

It departs from the paper here:

- Limits hold both ways and at every point between them, since a mixed corner can be the worst. The paper limits export
  only, and checks one corner.
- The operator uses the AC model, since the paper's cone relaxation is unsafe under export.
- Plants may curtail, or a tight envelope would be infeasible. Batteries have losses, and end half full.
- Power bought and sold at the tariff has no limits of its own, since they would repeat the envelopes.
- The residuals are the difference of the two sides' limits and the change between rounds. The sum in (33) is a
  misprint.
- Censoring compares with the last value sent to each partner, or the two ends' prices would drift apart. Its threshold
  is the round's mean step, since the paper's fixed decay needs tuning for each case.
- Each interval has its own penalty, adapted every round, in place of one that is set by hand.
"""

from markets.envelope_trading.market import EnvelopeTrading

__all__ = ["EnvelopeTrading"]
