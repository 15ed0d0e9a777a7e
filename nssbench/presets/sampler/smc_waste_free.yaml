_target_: nssbench.samplers.smc.waste_free.WasteFree
_about_:
  summary: Waste-free SMC with HMC, tuned apart from the particles that it moves
  label: SMC-WF
  colour: "#AA4499"
  marker: "8"
num_particles: 2000  # chains; an eighth as many scouts tune them
num_steps: null  # transitions of each chain at each temperature, all kept; null keeps 8 of as many as are needed
max_rounds: 8  # the most transitions for each kept state, if the run chooses
max_leapfrog: 24  # the scouts choose the leapfrog steps of a transition, up to this
target_ess: 0.8  # the share of the ESS that each step of β keeps
max_temperatures: 2000
