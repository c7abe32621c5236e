"""Settlement at prices that nobody bargains over."""

from markets.settlement.alliance import Alliance, Split


def shadow_price(alliance: Alliance) -> Split:
    return alliance.at_prices(alliance.trades.price_per_mwh)


def mid_market(alliance: Alliance) -> Split:
    middle = alliance.tariff.middle_per_mwh
    return alliance.at_prices(middle[alliance.trades.interval])
