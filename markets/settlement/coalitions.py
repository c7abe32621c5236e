"""What groups of members could gain by themselves, and the Shapley value that follows."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from math import comb

import numpy as np

from markets.settlement.alliance import Split

Coalition = tuple[int, ...]


class Game:
    """`gain_of` a coalition is what its members save together against each alone. It is asked once for each
    coalition of two or more, short of everyone, who gain `whole_gain`."""

    def __init__(self, players: int, whole_gain: float, gain_of: Callable[[Coalition], float]) -> None:
        self.players, self._gain_of = players, gain_of
        self._known: dict[Coalition, float] = {tuple(range(players)): whole_gain}

    def gain(self, members: Iterable[int]) -> float:
        coalition = tuple(sorted(map(int, members)))
        if coalition not in self._known:
            self._known[coalition] = self._gain_of(coalition) if len(coalition) > 1 else 0.0
        return self._known[coalition]

    def coalitions(self) -> Iterator[Coalition]:
        """All that could leave: from single members to all but one."""
        for size in range(1, self.players):
            yield from combinations(range(self.players), size)


def shapley_exact(game: Game) -> np.ndarray:
    """Each member's saving: what it adds on joining, averaged over every order of joining."""
    value = np.zeros(game.players)
    for coalition in ((), *game.coalitions()):
        chance = 1 / (game.players * comb(game.players - 1, len(coalition)))
        for joiner in set(range(game.players)) - set(coalition):
            value[joiner] += chance * (game.gain((*coalition, joiner)) - game.gain(coalition))
    return value


def shapley_sampled(game: Game, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its standard error. A sample is a random order and its reverse, whose errors tend to cancel."""
    if samples < 2:
        raise ValueError("an error estimate needs at least two samples")
    random, added = np.random.default_rng(seed), np.zeros((samples, game.players))
    for sample in added:
        drawn = random.permutation(game.players)
        for order in (drawn, drawn[::-1]):
            sample[order] += np.diff([game.gain(order[:size]) for size in range(game.players + 1)]) / 2
    return added.mean(axis=0), added.std(axis=0, ddof=1) / np.sqrt(samples)


def shapley_split(gain: np.ndarray, game: Game, samples: int | None = None, seed: int = 0) -> Split:
    """Exact unless `samples` is given. `gain` is each member's before any payment."""
    if samples is None:
        return Split(gain - shapley_exact(game))
    value, standard_error = shapley_sampled(game, samples, seed)
    return Split(gain - value, standard_error=standard_error)
