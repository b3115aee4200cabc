"""Newton's method in a trust region for the shift that matches the first moment, with one query in each lane.

The shift minimises the convex `log Z`, plus a penalty on its length beyond the free shift. Pairs are (north, east).
"""

from __future__ import annotations

from typing import Any

from kbr_grid.core.jit import inlined
from kbr_grid.core.simd import larger, smaller, sqrt, where


@inlined
def full_step(shift: Any, moment: Any, mean: Any, squares: Any, free_shift: float, cooling: float) -> Any:
    """Compute the Newton step, its decrement, the penalty and the inverse Hessian.

    `moment` is the first moment that is to vanish. The Hessian comes from `mean` and the mean `squares`.
    """
    (north, east), (my, mx), (myy, myx, mxx) = shift, mean, squares
    length = sqrt(north * north + east * east) + 1e-20
    excess = larger(length - free_shift, 0.0)
    pull, uy, ux = excess / length, north / length, east / length
    radial = where(excess > 0, 1 - pull, 0.0)
    gy, gx = moment[0] + pull * north, moment[1] + pull * east
    floor = (myy + mxx) * cooling * 1e-6 + 1e-7
    hyy = larger(myy - my * my, 0.0) * cooling + pull + radial * uy * uy + floor
    hxx = larger(mxx - mx * mx, 0.0) * cooling + pull + radial * ux * ux + floor
    hyx = (myx - my * mx) * cooling + radial * uy * ux
    most = sqrt(hyy * hxx) * (1 - 1e-6)  # Rounding must not make the Hessian indefinite, or a step would go uphill.
    hyx = smaller(larger(hyx, -most), most)
    inverse = 1 / larger(hyy * hxx - hyx * hyx, floor * (hyy + hxx) * 0.5)
    step = (hyx * gx - hxx * gy) * inverse, (hyx * gy - hyy * gx) * inverse
    decrement = -(gy * step[0] + gx * step[1]) * cooling
    return step, decrement, 0.5 * excess * excess, (hxx * inverse, -hyx * inverse, hyy * inverse)


@inlined
def trusted_step(shift: Any, full: Any, worse: Any, base: Any, step: Any, trust: Any, longest: float) -> Any:
    """Return the next base point, step and trust radius. A step that made the objective `worse` is shortened."""
    taken = sqrt(step[0] * step[0] + step[1] * step[1])
    trust = where(worse, 0.3 * taken, smaller(larger(trust, 2 * taken), longest))
    cut = smaller(trust / (sqrt(full[0] * full[0] + full[1] * full[1]) + 1e-20), 1.0)
    base = where(worse, base[0], shift[0]), where(worse, base[1], shift[1])
    return base, (where(worse, 0.3 * step[0], full[0] * cut), where(worse, 0.3 * step[1], full[1] * cut)), trust
