"""Non-reversible parallel tempering, with ln Z by stepping stones.

`ParallelTempering` in `sampler` runs the scans. `ladder` swaps rungs and spaces their temperatures, `moves`
moves each rung, `metric` shapes those moves, and `evidence` gives ln Z and its error.
"""
