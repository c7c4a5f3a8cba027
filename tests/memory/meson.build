# Black-box tests of how much memory ordinary programs need, on the harness of tests/faults.
if not override
  subdir_done()
endif

memory_programs = {
  'address_space': {},
  'courtesy': {},
  'hooks': {'sources': ['intercept.c', 'pins.c'], 'options': ['']},
  'huge_pages': {},
  'kernels': {'sources': ['intercept.c', 'simulation.c']},
  'loads': {'sources': ['tracer.c']},
  'lone': {},
  'marks': {'options': ['']},
  'placement': {},
  'polling': {'sources': ['tracer.c']},
  'pressure': {},
  'requests': {},
  'scaling': {'sources': ['intercept.c'], 'suites': ['heavy']},
  'shapes': {'suites': ['heavy']},
  # The first chooses its own shards, and the second is for optimised builds.
  'shards': {'suites': ['heavy'], 'options': ['']},
  'start_up': {'suites': ['heavy'], 'options': ['']},
}
if not musl and not sanitized and not meson.is_cross_build() and cc.has_header('ucm/api/ucm.h')
  memory_programs += {
    'ucx': {
      'sources': ['pins.c'], 'suites': ['heavy'], 'options': [''],
      'dependencies': [cc.find_library('ucm'), cc.find_library('ucs')],
    },
  }
endif

foreach name, program : memory_programs
  memory_program = executable(
    'memory_' + name, name + '.c', program.get('sources', []),
    c_args: faults_c_args, include_directories: faults_inc,
    link_with: [faults_harness, ebbmalloc_shared],
    dependencies: faults_deps + program.get('dependencies', []),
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
