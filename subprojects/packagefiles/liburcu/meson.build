# The two parts of liburcu that ebbmalloc and ebbzone link, for a toolchain that has neither.
project('liburcu', 'c', default_options: ['c_std=gnu11', 'warning_level=0', 'werror=false'])

subdir('include/urcu')
headers = include_directories('include', is_system: true)
settings = ['-D_GNU_SOURCE', '-DHAVE_SYSCONF', '-DHAVE_SCHED_GETCPU', '-DHAVE_SCHED_SETAFFINITY']
threads = dependency('threads')

parts = {
  'common': ['src/compat_arch.c', 'src/compat_futex.c', 'src/wfcqueue.c', 'src/wfstack.c'],
  'bp': ['src/urcu-bp.c', 'src/urcu-pointer.c'],
}
# Not both_libraries, with which the static bp would bring the shared common along.
static = []
shared = []
foreach name : ['common', 'bp']
  static = static_library(
    'urcu-' + name, parts[name], c_args: settings, include_directories: headers, link_with: static,
    dependencies: threads, pic: true, install: true,
  )
  shared = shared_library(
    'urcu-' + name, objects: static.extract_all_objects(recursive: false), link_with: shared,
    dependencies: threads, soversion: 8, install: true, install_rpath: '$ORIGIN',
  )
  foreach suffix, library : {'_dep': shared, '_static_dep': static}
    set_variable(name + suffix, declare_dependency(link_with: library, include_directories: headers))
  endforeach
endforeach
