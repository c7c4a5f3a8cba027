# The two parts of liburcu that ebbmalloc and ebbzone link, for a toolchain that has neither.
project('liburcu', 'c', default_options: ['c_std=gnu11', 'warning_level=0', 'werror=false'])

subdir('include/urcu')
headers = include_directories('include', is_system: true)
settings = ['-D_GNU_SOURCE', '-DHAVE_SYSCONF', '-DHAVE_SCHED_GETCPU', '-DHAVE_SCHED_SETAFFINITY']

parts = {
  'common': ['src/compat_arch.c', 'src/compat_futex.c', 'src/wfcqueue.c', 'src/wfstack.c'],
  'bp': ['src/urcu-bp.c', 'src/urcu-pointer.c'],
}
below = []
foreach name : ['common', 'bp']
  part = both_libraries(
    'urcu-' + name, parts[name], c_args: settings, include_directories: headers, link_with: below,
    dependencies: dependency('threads'), soversion: 8, install: true, install_rpath: '$ORIGIN',
  )
  below = part
  set_variable(name + '_dep', declare_dependency(link_with: part, include_directories: headers))
  set_variable(name + '_static_dep', declare_dependency(link_with: part.get_static_lib()))
endforeach
