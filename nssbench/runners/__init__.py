"""Makes runs: from a target, a sampler and a seed to a checked, scored and stored result.

`api.run` makes one run, and `many.run_many` a batch of seeds. `jobs` are the runs of a command, which are
stored, reused and resumed, and `dispatch` shares them among workers or sends them to Slurm. `outdated` finds
stored scores whose `stamps` no longer hold, and `rescoring` takes them anew. `origin` describes a run
from Python as a job's record would, and `reweighting` gives a result another prior. `certifying` finds a
truth, and `named_targets` loads a target with the one that was stored for it. `scored/` makes runs of
other programs' samples.
"""
