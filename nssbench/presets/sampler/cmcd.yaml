_target_: nssbench.samplers.neural.diffusions.CMCD
_about_:
  summary: Controlled Monte Carlo diffusion
  label: CMCD
  colour: "#332288"
  marker: "P"
preset: default  # or paper, for the published sizes; it sets each size that is null
num_iterations: null
batch_size: null
width: null  # of the networks' two hidden layers
learning_rate: null
num_steps: null  # of a path
objective: kl  # or log_variance
num_draws: 10000  # after training
reweight: true  # false gives the draws equal weights, as the papers score them
num_gaussians: 32  # that fit the start
num_start_iterations: 1000  # with 0 the start has the prior's centre and spread
