_target_: nssbench.samplers.nested.samplers.Reflective
_about_:
  summary: Nested sampling with the 2019 form of Galilean Monte Carlo
  label: GMC-2019
  colour: "#009E73"
  marker: "s"
num_live: 1000  # m
num_delete: 100  # k
termination: -3.0  # stop when ln(remaining evidence / evidence so far) is below this
as_published: false  # true runs the paper's algorithm to the letter
num_steps: null  # p; null means steps_per_dimension × d
steps_per_dimension: 25  # with null here too, the run chooses p
max_rounds: 6  # the longest chain that it may choose, in multiples of the paper's
replay: false  # true repeats the run over a pilot's schedule, as one lax.scan
rule: galilean_2019
trajectory_length: 8
