# Black-box tests of sharing a process with the program, on the harness of tests/faults.
if not override
  subdir_done()
endif

process_programs = {
  'credentials': {},
  'descriptors': {},
  'forks': faults_before_start,
  # Just under the size of the reclaimer's stack.
  'own_threads': {'args': ['-DTLS_BYTES=(1000 * KIB)']},
}
foreach name, program : process_programs
  process_program = executable(
    name, name + '.c',
    c_args: faults_c_args + program.get('args', []), include_directories: faults_inc,
    link_with: [faults_harness] + program.get('link_with', [ebbmalloc_shared]),
    link_args: program.get('link_args', []), dependencies: faults_deps,
  )
  test(
    'process-' + name, faults_runner, args: ['quick', process_program.full_path()],
    depends: process_program, suite: 'faults', timeout: 600,
  )
endforeach

process_spin = find_program('spin', required: false)
if process_spin.found() and get_option('buildtype') == 'release' and not meson.is_cross_build()
  test(
    'gate model', find_program('check_gate.sh'), suite: 'model', timeout: 300,
    args: [process_spin.full_path(), files('gate.pml'), cc.cmd_array()],
  )
endif
