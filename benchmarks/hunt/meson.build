hunt_load = executable(
  'ebb-hunt', 'blocks.c', 'calls.c', 'load.c', 'main.c', 'share.c', 'source.c', 'waves.c',
  c_args: strict_args, dependencies: [harness_dep, cc.find_library('m', required: false)],
)
