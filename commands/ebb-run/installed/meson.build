installed_libdir = to_prefix['bindir'] / get_option('libdir')
installed_targets += executable(
  'ebb-run', ebb_run_main,
  c_args: ebb_run_args + [
    '-DEBB_LIBRARY="@0@"'.format(installed_libdir / soname),
    '-DEBB_BRIDGE="@0@"'.format(installed_libdir / 'ebbmalloc' / bridge_name),
  ],
  dependencies: release_dep, link_with: ebb_run_parts, install: true,
)
