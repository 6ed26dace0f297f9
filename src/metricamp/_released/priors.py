"""Names that `metricamp.priors` once defined."""

from typing import NamedTuple

from metricamp._common.checks import Array
from metricamp._scalar.gaussians import log_normal  # noqa: F401
from metricamp._scalar.slab import SlabMoments


class Mixture(NamedTuple):
    """A posterior in parts: the weight of each atom (one row an atom), and of the slab."""

    log_evidence: Array
    atom_weights: Array
    slab_weight: Array
    slab: SlabMoments
