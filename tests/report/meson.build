report_args = feature_args + strict_args
report_deps = [internal_dep, cmocka_dep, cc.find_library('m', required: false)]

foreach name, sources : {'options': ['capture.c'], 'cgroup': [], 'sampling': []}
  test(
    name,
    executable(
      'test_' + name, 'test_@0@.c'.format(name), sources,
      c_args: report_args, dependencies: report_deps,
    ),
    suite: 'report',
  )
endforeach

# The parser is compiled again here, with the fuzzer's instrumentation.
if (cc.get_id() == 'clang' and 'thread' not in sanitizers and not meson.is_cross_build()
    and cc.links('int LLVMFuzzerTestOneInput(void) { return 0; }', args: '-fsanitize=fuzzer',
                 name: 'libFuzzer'))
  fuzz_options = executable(
    'fuzz_options', 'fuzz_options.c', 'capture.c', option_sources,
    c_args: report_args + '-fsanitize=fuzzer', link_args: '-fsanitize=fuzzer',
    dependencies: internal_dep,
  )
  test(
    'option fuzzer', fuzz_options, suite: 'fuzz', timeout: 120, priority: 1,
    args: ['-seed=1', '-runs=100000', '-dict=' + meson.current_source_dir() / 'options.dict'],
  )
endif

# The programs that the Python tests run. A test whose program this build lacks is skipped.
plain_args = feature_args + ['-fomit-frame-pointer', '-g']
identified = ['-Wl,--build-id']
subjects = [
  executable(
    'subject', 'subject.c', c_args: report_args, link_args: identified, dependencies: internal_dep,
  ),
  shared_module('plugin', 'plugin.c', c_args: plain_args),
]
can_preload = override and sanitizers == ['none'] and not meson.is_cross_build()
if can_preload
  subjects += [
    ebbmalloc_shared,
    executable('leaky', 'leaky.c', c_args: plain_args, link_args: identified, pie: true),
    executable(
      'leaky-fixed', 'leaky.c', c_args: plain_args + '-fno-pie', link_args: identified + '-no-pie',
    ),
    executable(
      'asker-fixed', 'asker.c', c_args: '-fno-pie', link_args: '-no-pie',
      dependencies: cc.find_library('dl', required: false),
    ),
  ]
endif

if add_languages('cpp', native: false, required: false)
  crowded_deps = [threads_dep, cc.find_library('dl', required: false)]
  subjects += executable(
    'crowded-linked', 'crowded.cc', cpp_args: ['-DALLOCATE=ebb_malloc', '-DRELEASE=ebb_free'],
    dependencies: [crowded_deps, internal_dep],
  )
  if can_preload
    subjects += [
      executable(
        'crowded', 'crowded.cc', include_directories: public_inc, dependencies: crowded_deps,
      ),
      executable(
        'crowded-archive', 'crowded.cc', include_directories: public_inc,
        link_whole: ebbmalloc_static, dependencies: [crowded_deps, heap_deps],
      ),
    ]
    static_urcu = cc.find_library('urcu-common', static: true, required: false)
    if static_urcu.found()
      # libstdc++ names pthread_join weakly, which draws nothing out of a separate libpthread.a.
      whole_pthread = split_libc ? ['-Wl,--whole-archive,-lpthread,--no-whole-archive'] : []
      subjects += executable(
        'crowded-static', 'crowded.cc', cpp_args: '-DNO_LOADER', include_directories: public_inc,
        link_with: ebbmalloc_static,
        link_args: ['-static'] + whole_pthread, dependencies: [threads_dep, static_urcu],
      )
    endif
  endif
endif

foreach name, suites : {'stats': 'report', 'profile': 'report', 'tools': ['report', 'heavy']}
  test(
    'report ' + name, find_program('python3'),
    args: ['-B', files('test_@0@.py'.format(name)), subjects], suite: suites, timeout: 300,
    env: {
      'EBB_TEST_COVERAGE': get_option('b_coverage') ? '1' : '',
      'EBB_TEST_MUSL': musl ? '1' : '',
      'EBB_TEST_SANITIZED': sanitized ? '1' : '',
    },
  )
endforeach
