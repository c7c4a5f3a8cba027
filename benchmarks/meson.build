# Instructions of one small malloc and free, the calling loop included.
pair_instruction_limit = 68

# Without -fno-builtin the compiler removes a malloc whose block it can see freed.
bench_args = feature_args + ['-fno-builtin']
bench_inc = include_directories('.')
bench_system_deps = [threads_dep, cc.find_library('dl', required: false)]

# Nothing here links ebbmalloc: every allocator, ours too, comes in by LD_PRELOAD.
harness_dep = declare_dependency(
  link_with: static_library(
    'harness', 'harness/process.c', 'harness/team.c',
    c_args: bench_args + strict_args, include_directories: bench_inc,
    dependencies: bench_system_deps,
  ),
  compile_args: bench_args, include_directories: bench_inc, dependencies: bench_system_deps,
)

probes = {}
foreach name, more_sources : {
  'footprint': ['probes/scenarios.c'],
  'apart': [], 'latency': [], 'pair': [], 'pressure': [], 'scaling': [],
  'stalls': [], 'trim': [], 'waves': [],
}
  probes += {name: executable(
    'ebb-' + name, 'probes' / name + '.c', more_sources,
    c_args: strict_args, dependencies: harness_dep,
  )}
endforeach

if add_languages('cpp', native: false, required: get_option('benchmarks'))
  google_benchmark_dep = dependency('benchmark', required: get_option('benchmarks'))
  if google_benchmark_dep.found()
    executable(
      'ebb-workloads',
      'workloads/buffers.c', 'workloads/channel.c', 'workloads/habits.c', 'workloads/kinds.c',
      'workloads/main.cpp', 'workloads/maps.cpp', 'workloads/objects.cpp', 'workloads/private.c',
      'workloads/requests.c', 'workloads/servers.c', 'workloads/traffic.c',
      c_args: strict_args, dependencies: [harness_dep, google_benchmark_dep],
    )
  endif
endif

# Debian installs scipy and tabulate for its own interpreter only.
bench_python = find_program('/usr/bin/python3', 'python3', required: false)
if (bench_python.found() and bench_python.version().version_compare('>=3.10')
    and run_command(bench_python, '-c', 'import scipy, tabulate', check: false).returncode() == 0)
  test('the comparison reaches fair verdicts', bench_python,
       args: ['-B', files('test_comparison.py')], suite: 'heavy')
endif

if override
  # The heap again, with a tally of what its threads share. tools/compare builds it on demand.
  shared_library(
    'ebbcounting', base_sources + heap_sources + override_sources + shared_override_sources,
    c_args: lib_args + ['-DEBB_COUNTING=1'], include_directories: [public_inc, lib_inc],
    dependencies: heap_deps, gnu_symbol_visibility: 'hidden', link_args: heap_link_args,
    build_by_default: false,
  )

  # The count belongs to one compiler, one architecture and an optimised build.
  if (cc.get_id() == 'gcc' and host_machine.cpu_family() == 'x86_64'
      and get_option('optimization') in ['2', '3'] and get_option('b_sanitize') == 'none'
      and not get_option('b_coverage'))
    bench_valgrind = find_program('valgrind', required: false)
    if bench_valgrind.found() and bench_python.found()
      test(
        'a small pair stays within its instruction count', bench_python,
        args: [files('instructions.py'), bench_valgrind.full_path(), probes['pair'],
               ebbmalloc_shared, pair_instruction_limit.to_string()],
        suite: 'heavy', timeout: 120,
      )
    endif
  endif
endif

subdir('hunt')
subdir('named')
subdir('zone')
