_target_: nssbench.samplers.neural.flow_vi.FlowVI
_about_:
  summary: Variational inference with a normalising flow
  label: Flow VI
  colour: "#CC6677"
  marker: "p"
preset: default  # or paper, for the published sizes; it sets each size that is null
num_iterations: null
batch_size: null
width: null  # of the networks' two hidden layers
learning_rate: null
num_layers: null  # of the flow
num_draws: 10000  # after training
reweight: true  # false gives the draws equal weights, as the papers score them
num_gaussians: 32  # that fit the start
num_start_iterations: 1000  # with 0 the start has the prior's centre and spread
