"""The positions that a market lets each controlled tap take, and the voltages that keep it there."""

from dataclasses import dataclass

import numpy as np

from netsim.tap_changers.control import TapControl

# How far inside its controller's threshold a guarded voltage stays, in pu.
CLEARANCE_PU = 2e-5
# A controller that strides does not jump past a position whose voltage is within this many steps of its band's middle.
NO_OVERSHOOT = 1.4


@dataclass(frozen=True, eq=False)
class TapRanges:
    """Intervals by changers. Limits must hold with all taps at `low`, where voltages are lowest, and at `high`.

    The taps stay between these for as long as each controlled voltage is at most `ceiling_pu` with the taps at
    `ceiling_at`, and at least `floor_pu` at `floor_at`. Those two are by controllers, and NaN at the last tap.
    """

    low: np.ndarray
    high: np.ndarray
    ceiling_at: np.ndarray
    floor_at: np.ndarray
    ceiling_pu: np.ndarray
    floor_pu: np.ndarray

    @classmethod
    def of(cls, control: TapControl, planned: np.ndarray, least: np.ndarray, most: np.ndarray) -> "TapRanges":
        """From the least and the most lift that each interval may end with."""
        low, high = control.held(planned, least, most)
        bottom, top = control.ends
        # A tap that may start beyond the range must be driven back into it. Any other need only be left alone.
        below, above = control.lift * low[:, : len(control)] < least, control.lift * high[:, : len(control)] > most
        discrete = ~control.continuous
        ceiling_pu = np.where(below | ~discrete, control.lower_pu, control.upper_pu) - CLEARANCE_PU
        floor_pu = np.where(above | ~discrete, control.upper_pu, control.lower_pu) + CLEARANCE_PU
        middle, reach = (control.lower_pu + control.upper_pu) / 2, NO_OVERSHOOT * control.step_pu
        lowest, highest = (control.lift * end[:, : len(control)] for end in (low, high))
        ceiling_pu = np.where(
            (control.stride > 1) & (highest > least), np.minimum(ceiling_pu, middle + reach), ceiling_pu
        )
        floor_pu = np.where((control.stride > 1) & (lowest < most), np.maximum(floor_pu, middle - reach), floor_pu)
        return cls(
            low,
            high,
            control.placed(least - (below & discrete), planned),
            control.placed(most + (above & discrete), planned),
            np.where(least <= bottom, np.nan, ceiling_pu),
            np.where(most >= top, np.nan, floor_pu),
        )

    def __getitem__(self, intervals: np.ndarray) -> "TapRanges":
        return TapRanges(*(values[intervals] for values in vars(self).values()))


def padded(control: TapControl, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A continuous tap rests anywhere within its tolerance, so its guards need that much room on both sides."""
    room = np.where(control.continuous, 1.25 * (control.upper_pu - control.lower_pu) / control.step_pu, 0)
    room[control.roams] = np.inf
    bottom, top = control.ends
    return np.maximum(least - room, np.minimum(bottom, least)), np.minimum(most + room, np.maximum(top, most))
