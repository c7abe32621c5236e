"""The price and demand of each user of a sharing market."""

from gridclear.contents.contents import Contents
from gridclear.report.blocks import Block, Table, Text
from gridclear.report.charts import BLACK, BLUE, SHADE, chart, steps
from gridclear.report.view import View, per_regime


@per_regime("users")
def user_prices(view: View, regime: Contents) -> list[Block]:
    meaning = Text("A user pays its price for net demand and is paid it for a surplus. Below zero, taking power pays.")
    if len(view.times) == 1:
        return [meaning, Table.of(regime.users.drop(columns="time"), "users.csv", view.is_street)]
    prices = regime.users.groupby("time").price_per_mwh
    traces = [
        steps("lowest", view.points(prices.min(), "min"), BLUE, width=1),
        steps("highest", view.points(prices.max(), "max"), BLUE, "dash", 1, **SHADE),
        steps("mean", view.points(prices.mean()), BLACK),
    ]
    return [meaning, chart(traces, "Sharing price (per MWh)")]
