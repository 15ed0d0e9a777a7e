"""How large a file of samples may be."""

from nssbench.errors import UsageError

# Scoring this many takes about 4 GB of memory. No number in a text table needs more than 32 bytes.
MAX_VALUES = 2 * 10**8
MAX_BYTES = 32 * MAX_VALUES


def check_size(num_values: float = 0, num_bytes: int = 0) -> None:
    """Raises UsageError for a file with more values or bytes than we read."""
    if num_values > MAX_VALUES or num_bytes > MAX_BYTES:
        size = f"{num_bytes / 1e9:.1f} GB" if num_bytes else f"about {num_values:,.0f} values"
        raise UsageError(
            f"It is too large: {size}, and the limit is {MAX_VALUES:,} values or {MAX_BYTES / 1e9:.1f} GB. "
            "Save fewer samples."
        )
