# Black-box tests of sharing a process with the program, on the harness of tests/faults.
if not override
  subdir_done()
endif

process_locker = shared_library(
  'locker', 'locker.c',
  c_args: feature_args, dependencies: faults_deps, override_options: ['b_lundef=false'],
)

process_programs = {
  'confinement': {},
  'credentials': {},
  'descriptors': {},
  'forks': faults_before_start,
  'loader': {'link_with': [ebbmalloc_shared, process_locker]},
  # Just under the size of the reclaimer's stack.
  'own_threads': {'args': ['-DTLS_BYTES=(1000 * KIB)']},
  'sshd': {'weight': 'heavy'},
}
foreach name : ['confinement', 'credentials', 'loader', 'own_names']
  process_source = {'source': [name + '.c']}
  process_programs += {
    name + '_archive': process_source + {
      'link_with': [ebbmalloc_static] + (name == 'loader' ? [process_locker] : []),
    },
  }
  if is_variable('faults_static')
    process_programs += {
      name + '_static': faults_static + {
        'source': [name + '.c'] + (name == 'loader' ? ['locker.c'] : []),
        'args': ['-DFULLY_STATIC'],
      },
    }
  endif
endforeach

foreach name, program : process_programs
  process_program = executable(
    name, program.get('source', name + '.c'),
    c_args: faults_c_args + program.get('args', []), include_directories: faults_inc,
    link_with: [faults_harness] + program.get('link_with', [ebbmalloc_shared]),
    link_args: program.get('link_args', []), link_depends: program.get('link_depends', []),
    dependencies: faults_deps + program.get('dependencies', []),
  )
  process_weight = program.get('weight', 'quick')
  test(
    'process-' + name, faults_runner, args: [process_weight, process_program.full_path()],
    depends: process_program, suite: process_weight == 'heavy' ? 'heavy' : 'faults', timeout: 600,
  )
endforeach

process_spin = find_program('spin', required: false)
if process_spin.found() and get_option('buildtype') == 'release' and not meson.is_cross_build()
  test(
    'gate model', find_program('check_gate.sh'), suite: 'model', timeout: 300,
    args: [process_spin.full_path(), files('gate.pml'), cc.cmd_array()],
  )
endif
