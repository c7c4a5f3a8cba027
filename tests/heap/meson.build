# White-box tests, in the form of the cases of tests/faults/harness.
heap_test_args = feature_args + strict_args + '-Wno-sign-conversion'
heap_seams = []
foreach name : ['kernel_call', 'kernel_page_size', 'os_coarse_milliseconds', 'os_microseconds']
  heap_seams += '-Wl,--wrap=ebb_' + name
endforeach
heap_headers_dep = declare_dependency(
  dependencies: internal_dep.partial_dependency(compile_args: true, includes: true),
  include_directories: include_directories('../faults/harness'),
)

# tests/faults builds the harness only where the library replaces malloc.
heap_runner = executable(
  'runner', '../faults/harness/runner.c', '../faults/harness/protocol.c',
  c_args: feature_args, dependencies: cmocka_dep,
)
heap_harness = static_library(
  'heap-harness',
  '../faults/harness/crew.c', '../faults/harness/process.c', '../faults/harness/protocol.c',
  '../faults/harness/scenario.c',
  c_args: feature_args, dependencies: heap_headers_dep,
)
heap_support = static_library(
  'heap-support',
  'support/actors.c', 'support/blocks.c', 'support/checks.c', 'support/crowd.c',
  'support/machine.c', 'support/model.c', 'support/pages.c', 'support/script.c',
  c_args: heap_test_args, dependencies: heap_headers_dep,
)
heap_support_dep = declare_dependency(
  link_with: heap_support, link_args: heap_seams, dependencies: [heap_headers_dep, heap_deps],
)
heap_shaken = static_library(
  'heap-shaken', 'shaker.c', shaken_sources,
  c_args: lib_args + '-DEBB_SHAKING=1', dependencies: heap_headers_dep,
)

# Each is a file of that name. Those that fail soonest on a broken heap come first.
heap_groups = [
  'base', 'mappings', 'space', 'runs', 'regions', 'borrowing', 'large', 'density', 'chunks',
  'pieces', 'central', 'arrays', 'caches', 'binned', 'side', 'tags', 'steps', 'reclaiming',
  'slices', 'damage', 'forking', 'sequences', 'drifting', 'stress', 'shaking', 'refusals',
]
heap_programs = {}
foreach group : heap_groups
  program = executable(
    group, group + '.c', c_args: heap_test_args,
    objects: group in ['steps', 'shaking'] ? heap_shaken.extract_all_objects(recursive: false) : [],
    link_whole: heap_harness, dependencies: [heap_support_dep, internal_dep],
  )
  heap_programs += {group: program}
  test(
    'heap ' + group, heap_runner, args: ['quick', program.full_path()], depends: program,
    suite: 'heap', timeout: 600,
  )
  if group in ['sequences', 'stress', 'shaking', 'refusals']
    test(
      'heap @0@ at length'.format(group), heap_runner, args: ['quick', program.full_path()],
      depends: program, suite: 'heavy', timeout: 900,
      env: {'EBB_TEST_SEED': '2', 'EBB_TEST_EFFORT': '5'},
    )
  endif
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
