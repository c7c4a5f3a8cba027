# What only a build with musl can test.
if not musl or not override
  subdir_done()
endif

# The white-box tests once more, from the same objects, in static programs.
foreach group, program : heap_programs
  static_program = executable(
    group + '-static', link_args: ['-static', heap_objects.full_path()] + heap_seams,
    objects: [program.extract_all_objects(recursive: true)],
    link_whole: [heap_harness, heap_support], link_depends: heap_objects,
    dependencies: static_urcu_dep,
  )
  test(
    'static heap ' + group, heap_runner, args: ['quick', static_program.full_path()],
    depends: static_program, suite: 'heap', timeout: 600,
  )
endforeach

musl_library = executable(
  'library', 'library.c', c_args: faults_c_args, include_directories: [faults_inc, lib_inc],
  link_with: [faults_harness, ebbmalloc_static], dependencies: faults_deps,
)
test(
  'musl library', faults_runner, args: ['quick', musl_library.full_path()],
  depends: musl_library, suite: 'faults', timeout: 300,
)

foreach name : ['installed', 'crate']
  test(
    name + ' for musl', find_program('python3'), args: ['-B', files('test_@0@.py'.format(name))],
    depends: [ebb_run, ebb_ctl, installed_targets], suite: 'musl', timeout: 300,
    env: {
      'EBB_TEST_BUILD': meson.project_build_root(),
      'EBB_TEST_CC': ' '.join(cc.cmd_array()),
      'PYTHONPATH': meson.current_source_dir() / '..' / 'install',
    },
  )
endforeach
