hunt_load = executable(
  'ebb-hunt', 'blocks.c', 'calls.c', 'load.c', 'main.c', 'share.c', 'source.c', 'waves.c',
  c_args: strict_args, dependencies: [harness_dep, cc.find_library('m', required: false)],
)

# The hunt compares with glibc, and patches it, so it runs on no other libc and under no emulator.
if (not musl and not meson.is_cross_build() and override and bench_python.found()
    and bench_python.version().version_compare('>=3.10'))
  hunt_env = {'PYTHONPATH': meson.current_source_dir() / '..', 'PYTHONDONTWRITEBYTECODE': '1'}
  hunt_faulty = shared_module('faulty', 'faulty.c', c_args: bench_args + strict_args)
  test(
    'the hunt fails faulty allocators', bench_python, args: files('test_judge.py'),
    env: hunt_env + {
      'EBB_HUNT_PROGRAM': hunt_load.full_path(), 'EBB_HUNT_FAULTY': hunt_faulty.full_path(),
    },
    depends: [hunt_load, hunt_faulty], suite: 'heavy', timeout: 300,
  )
  # Drift, growing buffers, big tables, headers, alignment, a crowd, and named heaps.
  test(
    'fixed loads of the hunt stay within the bounds', bench_python,
    args: ['-m', 'hunt', '--counts', '--jobs=2', '--memory=3000', '--program', hunt_load,
           '--library', ebbmalloc_shared, '--seeds=4,29,39,41,48,60,62,64,65,94,99,147'],
    env: hunt_env, suite: 'heavy', timeout: 300,
  )
endif
