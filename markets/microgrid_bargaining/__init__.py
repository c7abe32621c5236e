"""Microgrids that trade through soft open points, under chance constraints, and bargain over the gain.

It follows Chen, Che, Zhou and Zhao (2023), and departs from them here:

- The network is the AC power flow with its losses, since linearised DistFlow overstates low voltages.
- Grid connections have chance constraints too. A schedule at its reactive limit would else pass it half of the time.
- The devices are rebuilt from the nomenclature and Table 2, since the authors' version lacks equations (1) to (9).
- A microgrid alone may use its terminals for reactive power, or one that needs them would have no cost to bargain from.
- Losses carry a charge, since the paper's cone lets a converter burn power.
- It takes many more rounds, since binaries change only between runs of rounds, and the sensitivities are renewed.
"""
