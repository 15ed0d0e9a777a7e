_target_: nssbench.samplers.chains.nuts.NUTS
_about_:
  summary: The No-U-Turn sampler with window adaptation; no ln Z
  label: NUTS
  colour: "#882255"
  marker: ">"
num_draws: 10000  # for each chain
num_warmup: 1000
num_chains: 1
target_acceptance: 0.8
max_doublings: 10
as_published: false  # no effect, as this sampler has only the paper's form
