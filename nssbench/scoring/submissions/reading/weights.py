"""Whether a file's weights are logarithms."""

import numpy as np

from nssbench.errors import UsageError


def as_log_weights(values: np.ndarray, called_log: bool, scale: str | None) -> np.ndarray:
    """Trusts the name only where the values fit it. `scale` is the user's word: "log" or "linear"."""
    is_negative = bool(np.any(values < 0))
    if scale is None:
        is_normalised = not is_negative and np.isclose(values.sum(), [1, len(values)], rtol=1e-3).any()
        if np.all(values == values[0]) and np.isfinite(values[0]):
            return np.zeros(len(values))
        if called_log and is_normalised and values.sum() < 1.5:
            raise _unclear("The log weights are not negative and sum to 1, as plain weights do")
        if not called_log and is_negative:
            raise _unclear("Some weights are negative, so they may be logs")
        if not called_log and not is_normalised and np.any(values != np.round(values)):
            raise _unclear("The weights are neither normalised nor counts, so they may or may not be logs")
    if scale == "log" or (scale is None and called_log):
        return values
    if is_negative:
        raise UsageError("Some weights are negative, so weights=linear cannot be right. Try weights=log.")
    with np.errstate(divide="ignore"):
        return np.log(values)


def _unclear(cause: str) -> UsageError:
    return UsageError(f"{cause}. Say which they are: weights=log or weights=linear.")
