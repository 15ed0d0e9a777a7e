_target_: nssbench.samplers.chains.slice.Slice
_about_:
  summary: Hit-and-run slice sampling of the posterior; no ln Z
  label: SS
  colour: "#332288"
  marker: "X"
num_draws: 10000  # for each chain
num_warmup: 1000
num_chains: 1
width: 2.0  # the first bracket's Mahalanobis length, or `optimal`
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
slice_form: auto  # flat, blocks or ahead; auto chooses from the device and the load
as_published: false  # no effect, as this sampler has only the paper's form
