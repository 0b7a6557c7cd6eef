"""The classical rules, and the later ones that correct Hestenes-Stiefel's beta."""

import jax.numpy as jnp

from jaxcg.rules._iterate import Direction, Iterate

_HZ_ETA = 0.01  # cited: Hager and Zhang 2005
_DK_ETA = 0.5  # cited: Dai and Kou 2013
_KD_ZETA = 0.1  # cited: PETSc's TAOBNCG


def fr(it: Iterate) -> Direction:
    """Fletcher-Reeves."""
    return Direction(beta=it.g_g / it.old_g_g)


def prp(it: Iterate) -> Direction:
    """Polak-Ribiere-Polyak."""
    return Direction(beta=it.g_y / it.old_g_g)


def prp_plus(it: Iterate) -> Direction:
    """Polak-Ribiere-Polyak, clipped at 0 (Gilbert and Nocedal 1992).

    Checked against PETSc's TAOBNCG and OptimPack.
    """
    return Direction(beta=jnp.maximum(prp(it).beta, 0))


def hs(it: Iterate) -> Direction:
    """Hestenes-Stiefel."""
    return Direction(beta=it.g_y / it.d_y)


def dy(it: Iterate) -> Direction:
    """Dai-Yuan."""
    return Direction(beta=it.g_g / it.d_y)


def cd(it: Iterate) -> Direction:
    """Fletcher's conjugate descent."""
    return Direction(beta=it.g_g / -it.old_slope)


def ls(it: Iterate) -> Direction:
    """Liu-Storey."""
    return Direction(beta=it.g_y / -it.old_slope)


def hz(it: Iterate) -> Direction:
    """Hager-Zhang (2005), the rule of the first CG_DESCENT.

    The untruncated beta was checked against OptimPack, and the 0.01 against Optim.jl's manual.
    No source was found for the form of the truncation.
    """
    beta = (it.g_y - 2 * it.y_y * (it.slope / it.d_y)) / it.d_y
    floor = -1 / (jnp.sqrt(it.d_d) * jnp.minimum(_HZ_ETA, jnp.sqrt(it.old_g_g)))
    return Direction(beta=jnp.maximum(beta, floor))


def dk(it: Iterate) -> Direction:
    """Dai-Kou (2013). The family and the truncation were checked against PETSc's TAOBNCG."""
    beta = (it.g_y - it.y_y * (it.slope / it.d_y)) / it.d_y
    return Direction(beta=jnp.maximum(beta, _DK_ETA * it.slope / it.d_d))


def kd(it: Iterate) -> Direction:
    """Kou-Dai (2015), with PETSc's zeta = 0.1, xi = 1 and tau = y.y/s.y.

    The form was checked against PETSc's TAOBNCG. The authors' own xi and tau were not found.
    """
    beta = (it.g_y - 2 * it.y_y * (it.slope / it.d_y)) / it.d_y
    floor = _KD_ZETA * it.slope / it.d_d
    gamma = jnp.where(beta >= floor, it.slope / it.d_y, 0)
    return Direction(beta=jnp.maximum(beta, floor), gamma=gamma)
