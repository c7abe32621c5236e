"""Settlement at prices that nobody bargains over."""

from markets.settlement.alliance import Alliance, Split


def shadow_price(alliance: Alliance) -> Split:
    return alliance.at_prices(alliance.trades.price_per_mwh)


def mid_market(alliance: Alliance) -> Split:
    middle = (alliance.tariff.buy_per_mwh + alliance.tariff.sell_per_mwh) / 2
    return alliance.at_prices(middle[alliance.trades.interval])
