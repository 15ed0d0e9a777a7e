_target_: nssbench.samplers.neural.scld.SCLD
_about_:
  summary: Sequential controlled Langevin diffusion
  label: SCLD
  colour: "#000000"
  marker: "X"
preset: default  # or paper, for the published sizes; it sets each size that is null
num_iterations: null
batch_size: null
width: null  # of the networks' two hidden layers
learning_rate: null
num_steps: null  # of a path
objective: log_variance  # it has no other
num_pieces: null  # subtrajectories, each ending in resampling and HMC
num_leapfrog: null  # of that HMC transition
num_draws: 10000  # after training
reweight: true  # false gives the draws equal weights, as the papers score them
num_gaussians: 32  # that fit the start
num_start_iterations: 1000  # with 0 the start has the prior's centre and spread
