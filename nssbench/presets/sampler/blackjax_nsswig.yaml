_target_: nssbench.samplers.peers.blackjax.BlackjaxSwig
_about_:
  summary: BlackJAX's nested slice-within-Gibbs sampler
  label: BlackJAX SwiG
  colour: "#CC79A7"
  marker: "v"
num_live: 1000  # m
num_delete: 100  # k
termination: -3.0  # stop when ln(remaining evidence / evidence so far) is below this
num_steps: null  # p; null means steps_per_dimension × d
steps_per_dimension: 2  # sweeps over the coordinates
replay: false  # true repeats the run over a pilot's schedule, as one lax.scan
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
