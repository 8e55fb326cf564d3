"""The inputs of the node that holds a `StateSpace`'s states. Shapes are as in `variables`."""

from typing import Any, NamedTuple

from pmsym.model.state_space.step import Step


class Inputs(NamedTuple):
    """The inputs that every `StatesRV` has. The last four serve the transform, not the density."""

    #: The initial distribution, shape (lags,).
    first: Any
    #: The scale of the transition noise, shape () or (n,).
    sigma: Any
    #: Its degrees of freedom, shape (); ignored if the noise is normal.
    nu: Any
    #: The mean and sd of the initial distribution, each of shape () or (lags,).
    prior_mean: Any
    prior_sd: Any
    #: The *guide* approximates p(z_i | y_i) by N(y_i; centres_i, 1/precisions_i); shape (n,).
    centres: Any
    precisions: Any


def split_inputs(inputs: Any) -> tuple[Inputs, Any]:
    """Split a `StatesRV` node's inputs into its `Inputs`, and its covariates and parameters."""
    count = 1 + len(Inputs._fields)
    return Inputs(*inputs[1:count]), inputs[count:]


def after_lags(sigma: Any, step: Step) -> Any:
    """The σ of the transitions, if it has an entry for each step; and else σ as it is."""
    return sigma[step.lags :] if sigma.ndim > len(step.shape) else sigma
