"""What to advise when drawn paths fail, for the simulator and the particles."""

import numpy as np
from jaxtyping import Array

from ..._common.arrays import is_traced
from ..._common.errors import Cause, Remedy
from ..._problem.model import AbstractModel


def remedies_for(cause: Cause, model: AbstractModel, substeps: int | None) -> tuple[Remedy, ...]:
    """For paths that are `NOT_FINITE` or `TOO_STIFF`. What cannot help this model is left out.

    `cx.Log()` changes the prior, but not the dynamics. So it helps only a start that is out of
    range, and never a path that the model itself takes below 0.
    """
    stalled, plain = cause is Cause.TOO_STIFF, model.coordinates is None
    cov = model.x0_cov
    uncertain_start = not isinstance(cov, Array) or is_traced(cov) or bool(np.asarray(cov).any())
    helps = {
        Remedy.CHECK_DRIFT: True,
        Remedy.CLIP_ARGUMENT: True,
        Remedy.POSITIVE_START: plain and uncertain_start and not stalled,
        Remedy.SIGNED_STATE: not plain,
        Remedy.MORE_SUBSTEPS: substeps is not None,
        Remedy.MORE_TIMES: stalled and substeps is None,
    }
    return tuple(remedy for remedy, helpful in helps.items() if helpful)
