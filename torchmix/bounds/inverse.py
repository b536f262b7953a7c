"""Inverting an information matrix without trusting rounding error."""

import torch
from torch import Tensor


def covariance_from(information: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse (..., n, n) over what the information determines, and a mask (..., n) of what it does not.

    A direction counts as undetermined when rounding would leave its variance fewer than about five digits, or two in
    float32. Entries of the inverse that involve a masked parameter mean nothing. Gradients stay finite.
    """
    precision = torch.finfo(information.dtype)
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    usable = (diagonal > precision.tiny**0.5) & information.isfinite().all(-1)
    unit = torch.where(usable, diagonal, 1).double().rsqrt()  # autocast leaves double precision alone
    outer = unit[..., None] * unit[..., None, :]
    correlation = torch.where(usable[..., None] & usable[..., None, :], information, 0) * outer
    values, vectors = torch.linalg.eigh(correlation.detach())
    null = vectors * (values < precision.eps**0.7)[..., None, :]
    projector = null @ null.mT
    inverse = torch.linalg.inv_ex(correlation + projector).inverse - projector
    return (inverse * outer).to(information.dtype), projector.diagonal(dim1=-2, dim2=-1) > precision.eps**1.25
