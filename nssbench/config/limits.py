"""How much a configuration may ask for. docs/cli.md and docs/configs.md state the main limits."""

from nssbench.errors import UsageError

MAX_JOBS = 100_000
MAX_PROCESSES = 1024
# Of one YAML file, both as it is and with each alias written out.
MAX_CHARACTERS = 200_000
MAX_VALUES = 20_000
# Of lists and mappings within one another, and of files that start from one another.
MAX_DEPTH = 20
# How often the `${...}` of one run may be followed. Together they may give MAX_CHARACTERS.
MAX_REFERENCES = 1000
# A measurement holds a few arrays of chains × dimensions, and one of 100 attempts × chains.
MAX_MEASURED_DIMENSION = 5000
MAX_MEASURED_CHAINS = 1_000_000
MAX_MEASURED_COORDINATES = 50_000_000


def check_jobs(count: int, asker: str) -> None:
    """Raises UsageError if a sweep or a study asks for too many jobs. Call it before making them."""
    if count > MAX_JOBS:
        raise UsageError(f"{asker} asks for over {MAX_JOBS:,} jobs, which is the limit. Split it into parts.")
