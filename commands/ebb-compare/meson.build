# Where liburcu had to be built, the system's libraries are for another C library.
compare_json_dep = dependency(builds_urcu ? '' : 'jansson', version: '>=2.11', required: false)
ebb_compare = disabler()
if not compare_json_dep.found()
  message('jansson was not found, so ebb-compare is not built')
  subdir_done()
endif

# As with ebb-run, the two programs differ only in their way to the library.
ebb_compare_main = files('allocators.c')
ebb_compare_parts = declare_dependency(
  link_with: static_library(
    'ebb-compare-parts', 'arguments.c', 'job.c', 'json.c', 'keeper.c', 'lifeline.c', 'main.c',
    'progress.c', 'run.c', 'server.c', 'summary.c', 'table.c', 'timing.c', 'tree.c',
    '../ebb-run/environment.c', '../ebb-run/inspect.c',
    c_args: ebb_run_args, include_directories: lib_inc,
    dependencies: [parts_dep, release_dep, compare_json_dep, cc.find_library('m')],
  ),
  dependencies: dl_dep,
)
ebb_compare = executable(
  'ebb-compare', ebb_compare_main,
  c_args: ebb_run_args + [
    '-DEBB_LIBRARY="../../lib/@0@"'.format(soname),
    '-DEBB_BRIDGE="../ebb-run/@0@"'.format(bridge_name),
  ],
  dependencies: ebb_compare_parts, link_depends: [ebbmalloc_shared, ebb_run_bridge],
)
subdir('installed')
