description: A and B split, and C was later founded from both.
time_units: generations
metadata:
  priors:
    size_A: LogUniform(100, 1e5)
    size_B: LogUniform(100, 1e5)
    size_ancestral: LogUniform(100, 1e5)
    split_time: LogUniform(10, 1e5)
    size_C: LogUniform(100, 1e5)
    admixture_time: LogUniform(1, 1e4)
    share_from_A: Uniform(0, 1)
demes:
  - {name: ancestral, epochs: [{start_size: size_ancestral, end_time: split_time}]}
  - {name: A, ancestors: [ancestral], epochs: [{start_size: size_A}]}
  - {name: B, ancestors: [ancestral], epochs: [{start_size: size_B}]}
  - name: C
    ancestors: [A, B]
    proportions: [share_from_A, 1 - share_from_A]
    start_time: admixture_time
    epochs: [{start_size: size_C}]
