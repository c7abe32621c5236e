"""Virtual power plants that trade with each other and bargain over the gain.

It follows Yan, Gao, Ming, Abbes and Francois (2023), and departs from them here:

- Envelopes replace the grid limits (20), since the paper assumes no congestion.
- Binaries are searched. The model has them, though the text calls it convex.
- The two maxima under (41) are swapped back, since only so do the paper's factors follow.
- Start and stop costs fall on changes of state, and storage costs on throughput. As printed, (9) charges every running
  hour and (18) the net output.
- A turbine's quadratic cost is on its power, since (9) squares the interval's energy, which depends on the step.
- A turbine may always start at its minimum. Under (11), one with a slow ramp never could.
- Vehicles may start between intervals, since a user's stays need not fit the quarter hours of (7).
- A failed negotiation issues nothing. Algorithm 1's fallback to the grid would hide the failure.
- Prices stay between the tariffs by default, since outside them one side would rather trade with the grid.
"""
