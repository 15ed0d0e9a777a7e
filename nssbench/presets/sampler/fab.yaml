_target_: nssbench.samplers.neural.fab.FAB
_about_:
  summary: Flow annealed importance sampling bootstrap
  label: FAB
  colour: "#882255"
  marker: "D"
preset: default  # or paper, for the published sizes; it sets each size that is null
num_iterations: null
batch_size: null
width: null  # of the networks' two hidden layers
learning_rate: null
num_layers: null  # of the flow
num_temperatures: null  # between the flow q and p²/q
num_leapfrog: null  # of the HMC transition at each
num_replays: null  # batches from the buffer in each iteration
num_draws: 10000  # after training
reweight: true  # false gives the draws equal weights, as the papers score them
num_gaussians: 32  # that fit the start
num_start_iterations: 1000  # with 0 the start has the prior's centre and spread
