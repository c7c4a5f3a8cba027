# Two programs that differ only in the way from their own folder to the library, so that neither
# has to search. The installed one is in a folder of its own because it has the same name.
soname = 'libebbmalloc.so.' + meson.project_version().split('.')[0]
ebb_run_main = files('main.c')
ebb_run_args = feature_args + strict_args
ebb_run_parts = static_library(
  'ebb-run-parts', 'checks.c', 'environment.c', 'foreign.c', 'inspect.c', 'message.c',
  c_args: ebb_run_args, include_directories: lib_inc, dependencies: parts_dep,
)

# Always optimised and never instrumented, since its wrappers must end in tail calls.
bridge_name = 'libebbmalloc-bridge.so'
ebb_run_bridge = []
# It works on glibc's symbols, and musl has no RTLD_DEEPBIND.
ebb_run_args += '-DEBB_HAS_BRIDGE=@0@'.format(musl ? 0 : 1)
if not musl
  ebb_run_bridge = shared_module(
    'ebbmalloc-bridge', 'bridge/copies.c', 'bridge/dlopen.c', 'bridge/redirect.c',
    c_args: ebb_run_args + [
      '-DEBB_SONAME="@0@"'.format(soname), '-O2', '-foptimize-sibling-calls', '-fno-builtin',
      '-fno-sanitize=all',
    ],
    override_options: ['b_coverage=false', 'b_lto=false'],
    include_directories: lib_inc, dependencies: dl_dep, gnu_symbol_visibility: 'hidden',
    link_args: '-Wl,-z,now', install: true, install_dir: get_option('libdir') / 'ebbmalloc',
  )
  installed_targets += ebb_run_bridge
  # So that LD_PRELOAD can name it without a path.
  install_symlink(
    bridge_name, pointing_to: 'ebbmalloc' / bridge_name, install_dir: get_option('libdir'),
  )
endif

ebb_run = executable(
  'ebb-run', ebb_run_main,
  c_args: ebb_run_args + [
    '-DEBB_LIBRARY="../../lib/@0@"'.format(soname), '-DEBB_BRIDGE="@0@"'.format(bridge_name),
  ],
  dependencies: release_dep, link_with: ebb_run_parts, link_depends: [ebbmalloc_shared, ebb_run_bridge],
)
subdir('installed')
