"""The feeders that ship with gridclear."""

from pathlib import Path

BUNDLED_FOLDER = Path(__file__).parents[1] / "data" / "feeders"


def bundled_feeders() -> dict[str, str]:
    """Each bundled feeder's name and a line about it."""
    return {
        "feeder15": "15 buses, 12.66 kV, 1.6 MW, with ratings (Papavasiliou; Kim and Dvorkin)",
        "feeder33": "33 buses, 12.66 kV, 3.7 MW, five open ties (Baran and Wu)",
        "feeder38": "38 buses, 12.66 kV, 3.7 MW (Singh and Misra)",
        "feeder69": "69 buses, 12.66 kV, 3.8 MW (Baran and Wu)",
        "feeder123": "123 buses, 4.16 kV, 3.5 MW, a balanced equivalent of the IEEE test feeder",
        "feeder141": "141 buses, 12.47 kV, 11.9 MW (Khodr and others)",
    }
