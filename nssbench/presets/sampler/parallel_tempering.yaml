_target_: nssbench.samplers.parallel_tempering.sampler.ParallelTempering
_about_:
  summary: Non-reversible parallel tempering with an adapted schedule and HMC or slice moves
  label: PT
  colour: "#664400"
  marker: "h"
num_draws: 2000  # the draws that each ladder keeps
num_warmup: 1000  # the draws before those, which tune the schedule and the moves
num_chains: 4  # ladders
num_temperatures: 32  # the prior and the posterior included
gradients: true  # HMC where the model has a gradient; otherwise, or with false, slice steps
num_steps: null  # trajectories or slice steps for each draw; null means 8, or d/2 and at least 3
num_leapfrog: null  # the steps of a trajectory; null means 3 d^¼
width: 4.0  # the first bracket's Mahalanobis length, or `optimal`
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
slice_form: auto  # flat, blocks or ahead; auto chooses from the device and the load
