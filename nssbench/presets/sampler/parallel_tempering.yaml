_target_: nssbench.samplers.parallel_tempering.sampler.ParallelTempering
_about_:
  summary: Non-reversible parallel tempering with an adapted schedule and slice moves
  label: PT
  colour: "#664400"
  marker: "h"
num_draws: 2000  # scans kept, each giving one draw for each ladder
num_warmup: 1000  # scans that tune the schedule and the slice directions
num_chains: 4  # ladders
num_temperatures: 32  # the prior and the posterior included
num_steps: null  # slice steps between swaps; null means d/2, and at least 3
width: 4.0  # the first bracket's Mahalanobis length, or `optimal`
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
slice_form: auto  # flat, blocks or ahead; auto chooses from the device and the load
