# Black-box tests of how much memory ordinary programs need, on the harness of tests/faults.
if not override
  subdir_done()
endif

foreach name, program : {
  'address_space': {},
  'courtesy': {},
  'huge_pages': {},
  'kernels': {'sources': ['simulation.c']},
  'loads': {'sources': ['tracer.c']},
  'lone': {},
  'placement': {},
  'pressure': {},
  'requests': {'sources': ['tracer.c']},
  # The first chooses its own shards, and the second is for optimised builds.
  'shards': {'suites': ['heavy'], 'options': ['']},
  'start_up': {'suites': ['heavy'], 'options': ['']},
}
  memory_program = executable(
    'memory_' + name, name + '.c', program.get('sources', []),
    c_args: faults_c_args, include_directories: faults_inc,
    link_with: [faults_harness, ebbmalloc_shared], dependencies: faults_deps,
  )
  foreach options : program.get('options', ['', 'shards=64'])
    test(
      'memory-' + name + (options == '' ? '' : '-many-shards'), faults_runner,
      args: ['quick', memory_program.full_path()], depends: memory_program,
      env: options == '' ? {} : {'EBB_TEST_OPTIONS': options},
      suite: options == '' ? program.get('suites', ['faults']) : ['heavy'], timeout: 600,
    )
  endforeach
endforeach
