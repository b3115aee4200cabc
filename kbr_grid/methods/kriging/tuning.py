"""How `auto` tunes itself: it fits a ladder to the samples, then settles its few choices on held-out ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.methods.kriging import likelihood, local
from kbr_grid.methods.kriging.local import Guess, Ladder, Views
from kbr_grid.methods.kriging.predict import Frame, Survey, Tuning

FIT_PATCHES = 112
LEFT_OUT = 1000
"""At most this many samples are left out one at a time, and as many again under moved clouds."""
FLOOR_SHARE = 0.05
"""If this share of the samples has exactly the lowest value, that value is a floor."""


class Asked(NamedTuple):
    """What the samples will be asked for."""

    usable: np.ndarray
    """The samples that may be left out: those whose neighbours are all there."""
    clouded: np.ndarray
    """The samples under moved clouds."""
    cloud_share: float = 0.0
    """The share of the wanted cells that lie in clouds."""

    @classmethod
    def anywhere(cls, count: int) -> Asked:
        """For stations, whose queries are taken to lie among them as they lie among each other."""
        return cls(np.ones(count, bool), np.zeros(count, bool))


class _Test(NamedTuple):
    """Held-out samples of one kind, each seen from a patch that does not hold it."""

    views: Views
    truth: np.ndarray
    share: float

    def guess(self, ladder: Ladder) -> Guess:
        count, _, dimensions = self.views.at.shape
        return local.guess(self.views, ladder, np.arange(count + 1), np.zeros((count, dimensions)), True)


def _some(chosen: np.ndarray, count: int, seed: int) -> np.ndarray:
    """At most `count` of the chosen samples, spread evenly along the curve."""
    index = np.flatnonzero(chosen)
    if index.size <= count:
        return index
    return index[((np.arange(count) + uniform(seed, Stream.TUNING, np.arange(count))) * index.size / count).astype(int)]


def _spaced(views: Views, count: int) -> Views:
    return views.pick(np.linspace(0, len(views.at) - 1, min(count, len(views.at))).astype(int))


def _tests(samples: Samples, asked: Asked, frame: Frame, seed: int) -> tuple[list[_Test], Views]:
    """The tests among samples and in clouds, and the patches that the ladder is fitted to."""
    survey, tests = Survey(samples, frame), []
    share = asked.cloud_share if 0 < (asked.clouded & asked.usable).sum() < asked.clouded.size - 8 else 0.0
    chosen = _some(asked.usable, int(LEFT_OUT * max(1 - share, 0.3)), seed)
    views = survey.look(survey.around(samples.positions[chosen]))
    varied = np.ptp(views.values[:, -local.INNER // 2 :], axis=1) > 0
    parts = [_spaced(views.pick(varied) if varied.any() else views, int(FIT_PATCHES * (1 - share / 2)))]
    without = views.mass.copy()
    without[:, -1] = 0
    blind = np.where(without > 0, views.values, views.values[:, -2:-1])
    tests.append(_Test(views._replace(mass=without, values=blind), survey.values[chosen], 1 - share))
    if share:
        chosen, rest = _some(asked.clouded & asked.usable, LEFT_OUT, seed), Survey(samples.pick(~asked.clouded), frame)
        views = rest.look(rest.around(samples.positions[chosen]))
        tests.append(_Test(views, survey.values[chosen], share))
        varied = np.ptp(views.values, axis=1) > 0
        if views.values.shape[1] == parts[0].values.shape[1] and varied.any():
            parts.append(_spaced(views.pick(varied), int(FIT_PATCHES * share / 2)))
    return tests, Views(*map(np.concatenate, zip(*parts, strict=True)))


def _losses(tests: list[_Test], guesses: list[Guess]) -> np.ndarray:
    """Each held-out sample's part in the mean squared error."""
    pairs = zip(tests, guesses, strict=True)
    return np.concatenate([(one.estimate - test.truth) ** 2 * test.share / test.truth.size for test, one in pairs])


def _inflation(test: _Test, found: Guess, ladder: Ladder) -> float:
    """The factor on `doubt` at which 95% of the held-out samples fall within 1.96 standard errors.

    It leans to no change where samples are few, or where noise hides the estimate's own error.
    """
    estimate, doubt, _ = found
    noise = ladder.noise + ladder.relative_noise * estimate**2
    factor = np.quantile(((estimate - test.truth) ** 2 / 1.96**2 - noise) / doubt, 0.95)
    evidence = np.sum((doubt / (doubt + noise)) ** 2) * np.mean(doubt / (doubt + noise))
    return float(np.clip(factor, 0.1, 100) ** (evidence / (evidence + 20)) * 1.15)


def _widening(count: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975) / 1.96) if count < 100 else 1.0


def tune(
    samples: Samples, asked: Asked, space: Space, dimensions: int, d_typ: float, seed: int
) -> tuple[Tuning, float]:
    """The tuning of one field, and its root mean square error on held-out samples."""
    values, widening = samples.values[:, 0], _widening(samples.mass.sum())
    if not np.ptp(values) or not d_typ:
        return Tuning(Frame(space, dimensions, d_typ, 1.0), None, widening=widening), 0.0 if values.size > 1 else np.nan
    frame = Frame(space, dimensions, d_typ, float(np.ptp(values)))
    lowest = values[asked.usable].min()
    floor = np.count_nonzero(values[asked.usable] == lowest) > max(FLOOR_SHARE * asked.usable.sum(), 5)
    tests, views = _tests(samples, asked, frame, seed)

    plain = likelihood.fit_ladder(views, values.size)
    ladder, guesses = plain.ladder, [test.guess(plain.ladder) for test in tests]
    if (relative := likelihood.with_relative_noise(views, plain)) is not None:
        others = [test.guess(relative.ladder) for test in tests]
        harm = _losses(tests, others) - _losses(tests, guesses)
        if harm.sum() < harm.std() * np.sqrt(harm.size):  # it is likelier, so it stays unless it is clearly worse
            ladder, guesses = relative.ladder, others

    pairs = list(zip(tests, guesses, strict=True))
    inflation = [_inflation(test, found, ladder) for test, found in pairs]
    stretched = sum(test.share * float(found.stretched.mean()) for test, found in pairs)
    tuning = Tuning(frame, ladder, stretched, (inflation[0], inflation[-1]), float(lowest) if floor else None, widening)
    return tuning, float(np.sqrt(_losses(tests, guesses).sum())) * frame.scale
