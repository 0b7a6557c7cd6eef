"""Rules that also scale the gradient."""

import jax.numpy as jnp

from jaxcg.rules._classical import dy, fr
from jaxcg.rules._iterate import Direction, Iterate

_DSP_C = 0.5  # derived: any value above 1/4 gives descent, and Zhou and Ni name none


def sdycg(it: Iterate) -> Direction:
    """Spectral Dai-Yuan rule (Zhou and Ni 2015, eqs. 13-14). Guarantees `g.d <= -|g|^2`.

    It is not conjugate: after an exact search it uses half of Dai-Yuan's beta, relative to theta.
    """
    theta = jnp.maximum(2 * abs(it.old_slope / it.d_y), 1 + it.slope / it.d_y)
    return Direction(theta=theta, beta=dy(it).beta)


def cddy(it: Iterate) -> Direction:
    """Mixed spectral CD-DY rule (Liu, Du and Wang 2012, eqs. 1.11-1.14)."""
    beta = it.g_g / jnp.maximum(-it.old_slope, it.d_y)
    return Direction(theta=1 - it.slope / it.old_slope, beta=beta)


def sfr(it: Iterate) -> Direction:
    """Spectral Fletcher-Reeves. Keeps `g.d / |g|^2` as it was, whatever the step."""
    return Direction(theta=it.d_y / it.old_g_g, beta=fr(it).beta)


def mfr(it: Iterate) -> Direction:
    """Modified Fletcher-Reeves (Zhang, Zhou and Li 2006). Gives `g.d = -|g|^2` for any step."""
    return Direction(theta=1 + it.slope / it.old_g_g, beta=fr(it).beta)


def bb(it: Iterate) -> Direction:
    """Barzilai and Borwein's long step."""
    return Direction(theta=it.step * it.d_d / it.d_y)


def bb2(it: Iterate) -> Direction:
    """Barzilai and Borwein's short step."""
    return Direction(theta=it.s_y / it.y_y)


def birgin_martinez(it: Iterate) -> Direction:
    """Birgin and Martinez's spectral Perry rule (Zhou and Ni 2015, eqs. 8 and 11)."""
    theta = bb(it).theta
    return Direction(theta=theta, beta=(theta * it.g_y - it.g_s) / it.d_y)


def dsp(it: Iterate) -> Direction:
    """The descent spectral Perry rule (Zhou and Ni 2015, eqs. 10-11), with C = 1/2."""
    theta = bb(it).theta
    g_u = it.g_y - it.g_s / theta  # u = y - s / theta
    u_u = it.y_y - it.s_y / theta
    beta = theta * (g_u - _DSP_C * u_u * (it.slope / it.d_y)) / it.d_y
    return Direction(theta=theta, beta=beta)


def liu_li(it: Iterate) -> Direction:
    """Liu and Li's rule for monotone equations (Zhou and Ni 2015, eq. 12)."""
    return Direction(theta=bb(it).theta, beta=dy(it).beta)
