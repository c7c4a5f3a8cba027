# Black-box tests of named heaps, on the harness of tests/faults.
if not override
  subdir_done()
endif

named_programs = {
  'blocks': 'blocks.c', 'costs': 'costs.c', 'endings': 'endings.c', 'limits': 'limits.c',
  'reports': 'reports.c',
}
if add_languages('cpp', required: false, native: false)
  named_programs += {'cxx': 'cxx.cpp'}
endif

foreach name, source : named_programs
  named_program = executable(
    'named_' + name, source,
    c_args: faults_c_args, cpp_args: faults_args, include_directories: faults_inc,
    link_with: [faults_harness, ebbmalloc_shared], dependencies: faults_deps,
  )
  test(
    'named-' + name, faults_runner, args: ['quick', named_program.full_path()],
    depends: named_program, suite: 'faults', timeout: 600,
  )
endforeach

if not builds_ctl
  subdir_done()
endif

test(
  'named-ctl', find_program('python3'), suite: ['control', 'native'], timeout: 300,
  args: [
    '-B', files('test_ctl.py'), ebb_ctl,
    executable('named-holder', 'holder.c', c_args: control_args, dependencies: internal_dep),
  ],
  env: {'PYTHONPATH': meson.current_source_dir() / '..' / 'report'},
)
