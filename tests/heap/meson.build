# White-box tests. support/runner.h says how to run one of them.
heap_test_args = feature_args + strict_args
heap_seams = []
foreach name : ['kernel_call', 'kernel_page_size', 'os_coarse_milliseconds', 'os_microseconds']
  heap_seams += '-Wl,--wrap=ebb_' + name
endforeach
heap_headers_dep = declare_dependency(
  dependencies: [internal_dep.partial_dependency(compile_args: true, includes: true), cmocka_dep],
)

heap_support = static_library(
  'heap-support',
  'support/actors.c', 'support/blocks.c', 'support/crowd.c', 'support/machine.c',
  'support/model.c', 'support/pages.c', 'support/runner.c', 'support/script.c',
  c_args: heap_test_args, dependencies: heap_headers_dep,
)
heap_support_dep = declare_dependency(
  link_whole: heap_support, link_args: heap_seams, dependencies: [heap_headers_dep, heap_deps],
)

# Each group is a file of that name.
heap_programs = {
  'heap-tests': {
    'groups': [
      'base', 'mappings', 'runs', 'regions', 'borrowing', 'large', 'density', 'chunks', 'central',
      'arrays', 'caches', 'binned', 'tags', 'retention', 'reclaiming', 'slices', 'damage', 'forking',
      'sequences', 'stress', 'refusals',
    ],
    'heavy': ['sequences', 'stress', 'refusals'],
  },
  'shaken-tests': {'groups': ['steps', 'shaking'], 'heavy': ['shaking']},
}
heap_runners = {}
foreach name, program : heap_programs
  sources = ['main.c']
  foreach group : program['groups']
    sources += group + '.c'
  endforeach
  if name == 'shaken-tests'
    runner = executable(
      name, sources, shaken_sources,
      c_args: lib_args + '-DEBB_SHAKING=1', link_with: heap_objects, dependencies: heap_support_dep,
    )
  else
    runner = executable(
      name, sources, c_args: heap_test_args, dependencies: [heap_support_dep, internal_dep],
    )
  endif
  heap_runners += {name: runner}
  foreach group : program['groups']
    test('heap ' + group, runner, args: group, suite: 'heap', timeout: 300)
  endforeach
  foreach group : program['heavy']
    test(
      'heap @0@ at length'.format(group), runner, args: group, suite: 'heavy', timeout: 900,
      env: {'EBB_TEST_SEED': '2', 'EBB_TEST_EFFORT': '5'},
    )
  endforeach
endforeach

if sanitizers != ['none'] or meson.is_cross_build() or get_option('b_coverage')
  subdir_done()
endif

if get_option('buildtype') == 'release'
  spin = find_program('spin', required: false)
  if spin.found()
    test(
      'hand-over model', find_program('python3'), suite: 'model', timeout: 300,
      args: ['-B', files('check_model.py'), spin.full_path(), cc.cmd_array()],
    )
  else
    test('hand-over model', find_program('sh'), args: ['-c', 'exit 77'], suite: 'model')
  endif
endif

heap_fuzz_args = ['-fsanitize=fuzzer,undefined', '-fno-sanitize-recover=all']
if cc.get_id() == 'clang' and cc.links(
  'int LLVMFuzzerTestOneInput(const char *bytes, unsigned long length) { return 0; }',
  args: heap_fuzz_args, name: 'libFuzzer',
)
  fuzz_calls = executable(
    'fuzz-calls', 'fuzz_calls.c', base_sources, heap_sources,
    c_args: lib_args + heap_fuzz_args + ['-O1', '-g', '-UEBB_DEBUG', '-DEBB_DEBUG=1'],
    link_args: heap_fuzz_args, dependencies: heap_support_dep,
  )
  test(
    'fuzz calls', fuzz_calls, suite: 'fuzz', timeout: 300,
    args: ['-seed=1', '-runs=500', '-max_len=512', '-len_control=0'],
  )
endif
