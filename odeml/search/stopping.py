"""The one rule for when the search is sure: the best fit has been found often enough, and nothing better for long."""

from dataclasses import dataclass

from odeml.search.local.shots import ShotFit
from odeml.search.local.soft import SoftFit
from odeml.search.pool import Minimum, Pool


@dataclass(frozen=True)
class Tuning:
    # How often the best must be reached from different starts.
    times_found: int = 3
    # Soft fits have no quiet starts to back them, so a poor one must be reached more often.
    times_found_if_soft: int = 4
    # One with the signs of a local minimum, such as a parameter on its bound, must be found so many times as often.
    doubt_factor: int = 2
    # Nothing better may have come in so many shots, and so many more for each unknown that shapes the states.
    quiet_shots: int = 6
    quiet_shots_per_unknown: int = 2
    # It takes so many times as many if the problem is hard: if under this share of the independent starts find the
    # best, or if that does not follow the data, since then all starts may have found one plateau.
    hard_factor: int = 4
    easy_share: float = 0.5


TUNING = Tuning()


@dataclass(frozen=True)
class StoppingRule:
    """`quiet_shots`, if given, is the most that an easy problem needs."""

    has_many_samples: bool
    quiet_shots: int | None = None

    def is_sure(self, pool: Pool, best: Minimum, kind: str) -> bool:
        """Say whether more starts of this kind of local fit are unlikely to improve on `best`."""
        tally = pool.tallies[kind]
        # Only shots are cheap enough to go on with for the sake of a rare basin, or of a second optimum.
        n_quiet_needed = self._quiet_shots(pool, best) if kind == "shot" else 0
        return self._has_recurred(pool, best, kind) and tally.n_starts - tally.improved_at >= n_quiet_needed

    def is_in_doubt(self, pool: Pool, best: Minimum) -> bool:
        """Say whether a search that ran out of work or time leaves real doubt."""
        return not self._has_recurred(pool, best, best.fit.kind)

    def _is_proven(self, best: Minimum) -> bool:
        """Say whether its residuals alone show that it is no local minimum, so that finding it once is enough."""
        fit = best.fit
        if not fit.is_poor:
            return self.has_many_samples or fit.is_soft
        if not isinstance(fit, SoftFit):
            return False
        # On chaos a wrong minimum loses the data somewhere. Elsewhere it may hide under a large trend.
        return self.has_many_samples and (fit.chatters or (fit.traces_data and fit.is_chaotic))

    def _has_recurred(self, pool: Pool, best: Minimum, kind: str) -> bool:
        is_proven = self._is_proven(best)
        n_needed = 1 if is_proven else TUNING.times_found_if_soft if best.fit.is_soft else TUNING.times_found
        if best.fit.is_doubtful:
            n_needed *= TUNING.doubt_factor
        # If finding the best took long, a better one may take as long again.
        tally = pool.tallies[kind]
        has_waited = is_proven or tally.n_starts >= 2 * tally.improved_at
        return pool.times_found(best) >= n_needed and has_waited

    def _quiet_shots(self, pool: Pool, best: Minimum) -> int:
        if self._is_proven(best):
            return TUNING.quiet_shots
        is_easy = pool.share_that_arrives(best) >= TUNING.easy_share and best.fit.follows_data
        n_unknowns = int(best.fit.shooting.shapes.sum()) if isinstance(best.fit, ShotFit) else 0
        usual = TUNING.quiet_shots + TUNING.quiet_shots_per_unknown * n_unknowns
        if is_easy:
            return min(usual, self.quiet_shots or usual)
        return usual * TUNING.hard_factor
