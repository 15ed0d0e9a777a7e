_target_: nssbench.targets.molecules.alanine.alanine_dipeptide
_about_:
  summary: Alanine dipeptide in implicit solvent at 300 K, in internal coordinates, d = 60
  label: Alanine dipeptide
  nats: 20
  microseconds: 12
