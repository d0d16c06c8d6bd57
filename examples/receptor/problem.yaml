# The measurements are simulated, at k_on = 0.8, k_in = 0.25 and k_back = 0.05.
format_version: 1
parameter_file: parameters.tsv
problems:
- condition_files:
  - conditions.tsv
  measurement_files:
  - measurements.tsv
  observable_files:
  - observables.tsv
  sbml_files:
  - model.xml
