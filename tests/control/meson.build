control_args = feature_args + strict_args

# The parser is compiled again here, with the fuzzer's instrumentation.
if is_variable('fuzz_options')
  test(
    'request fuzzer',
    executable(
      'fuzz_requests', 'fuzz_requests.c', request_sources,
      c_args: control_args + '-fsanitize=fuzzer', link_args: '-fsanitize=fuzzer',
      dependencies: internal_dep,
    ),
    suite: 'fuzz', timeout: 120,
    args: ['-seed=1', '-runs=50000', '-dict=' + meson.current_source_dir() / 'requests.dict'],
  )
  if builds_ctl
    test(
      'profile fuzzer',
      executable(
        'fuzz_profiles', 'fuzz_profiles.c', reader_sources,
        c_args: control_args + '-fsanitize=fuzzer', link_args: '-fsanitize=fuzzer',
        dependencies: [internal_dep, reader_deps],
      ),
      suite: 'fuzz', timeout: 120,
      args: ['-seed=1', '-runs=10000', '-dict=' + meson.current_source_dir() / 'profiles.dict'],
    )
  endif
endif

# Where it can, the puppet has the shared library, which stands in for the calls that change ids.
puppet_object = static_library(
  'puppet', 'puppet.c', c_args: control_args, include_directories: [public_inc, lib_inc],
)
control_programs = [
  ebb_ctl,
  subjects[0],
  executable(
    'puppet', link_whole: puppet_object,
    link_with: can_preload ? ebbmalloc_shared : [],
    dependencies: can_preload ? threads_dep : internal_dep,
  ),
]
if can_preload
  control_programs += [
    ebbmalloc_shared, executable('leaking', 'leaking.c', c_args: plain_args),
    executable('library', 'library.c', c_args: plain_args),
  ]
  # Its tests run the system's programs, which this build may not be for.
  control_programs += builds_urcu ? [] : [ebb_run]
  if add_languages('cpp', native: false, required: false)
    control_programs += executable('leaking-cxx', 'leaking.cc', dependencies: threads_dep)
  endif
endif

# ebb-ctl and the servers are not run under an emulator.
control_tests = {
  'socket': [], 'access': [], 'commands': [], 'reading': [], 'leaks': [], 'servers': ['heavy'],
}
foreach name, suites : control_tests
  test(
    'control ' + name, find_program('python3'),
    args: ['-B', files('test_@0@.py'.format(name)), control_programs],
    suite: ['control', 'native'] + suites, timeout: 300,
    env: {
      'PYTHONPATH': meson.current_source_dir() / '..' / 'report',
      'EBB_TEST_SANITIZED': sanitized ? '1' : '',
      'EBB_TEST_VERSION': meson.project_version(),
    },
  )
endforeach
