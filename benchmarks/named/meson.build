executable(
  'ebb-named-bench', 'main.c',
  c_args: strict_args, include_directories: public_inc, dependencies: harness_dep,
)
