_target_: nssbench.samplers.smc.samplers.RandomWalk
_about_:
  summary: Tempered SMC with a Gaussian random walk
  label: SMC-RW
  colour: "#E69F00"
  marker: "s"
num_particles: 1000  # m
target_ess: 0.9  # the share of the ESS that each step of β keeps
max_temperatures: 2000
temperature_rule: ess  # reversed_ess is BlackJAX's rule at the time of the paper, which had the wrong sign
as_published: false  # true runs the paper's algorithm to the letter
num_steps: null  # p; null means steps_per_dimension × d
steps_per_dimension: null  # with null here too, the run chooses p
max_rounds: 32  # the longest chain that it may choose, in multiples of the paper's
replay: false  # true repeats the run over a pilot's schedule, as one lax.scan
covariance_scale: null  # times the population's covariance; null means 2.38²/d
