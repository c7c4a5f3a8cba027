installed_targets += executable(
  'ebb-compare', ebb_compare_main,
  c_args: ebb_run_args + [
    '-DEBB_LIBRARY="@0@"'.format(installed_libdir / soname),
    '-DEBB_BRIDGE="@0@"'.format(installed_libdir / 'ebbmalloc' / bridge_name),
  ],
  dependencies: ebb_compare_parts, install: true,
)
