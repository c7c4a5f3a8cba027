project(
  'ebbmalloc', 'c',
  version: run_command('sh', files('packaging/version.sh'), 'number', check: true).stdout().strip(),
  meson_version: '>=1.0.0',
  default_options: ['c_std=c11', 'cpp_std=c++17', 'buildtype=release', 'warning_level=3'],
)

if host_machine.system() != 'linux'
  error('ebbmalloc runs on Linux only')
endif

cc = meson.get_compiler('c')
if cc.get_define('__SIZEOF_POINTER__') != '8'
  error('ebbmalloc needs a 64-bit target')
endif
glibc_minor = cc.get_define('__GLIBC_MINOR__', prefix: '#include <features.h>')
musl = glibc_minor == ''
if musl
  # musl has no macro for its name or version. _Fork came with 1.2.2.
  if not cc.has_header('bits/alltypes.h') or not cc.has_function('_Fork')
    error('ebbmalloc needs glibc, or musl 1.2.2 or later')
  endif
elif glibc_minor.to_int() < 28
  error('ebbmalloc needs glibc 2.28 or later, not 2.' + glibc_minor)
endif
urcu_package = dependency('liburcu', required: false, method: 'pkg-config')
if urcu_package.found() and urcu_package.version().version_compare('<0.12')
  error('ebbmalloc needs liburcu 0.12 or later, not ' + urcu_package.version())
endif

fs = import('fs')
# Reading it has meson configure again when the version in it changes.
fs.read('include/ebbmalloc.h')
sanitizers = get_option('b_sanitize').split(',')
sanitized = 'thread' in sanitizers or 'address' in sanitizers
# A sanitizer's runtime must keep malloc for itself.
override = get_option('override') and not sanitized
public_inc = include_directories('include')
threads_dep = dependency('threads')
# Before 2.34, libdl and libpthread are libraries of their own.
split_libc = not musl and glibc_minor.to_int() < 34
dl_dep = split_libc ? cc.find_library('dl') : declare_dependency()

if musl
  if get_option('libdir').endswith('-linux-gnu') and not meson.is_subproject()
    error('that libdir is glibc\'s; add --libdir=' + get_option('libdir').replace('-gnu', '-musl'))
  endif
  # Debian's musl-gcc leaves out the index of the unwind tables, and hides the kernel's headers.
  add_project_link_arguments('-Wl,--eh-frame-hdr', language: ['c', 'cpp'])
  if not cc.has_header('linux/futex.h')
    kernel_headers = meson.current_build_dir() / 'kernel-headers'
    run_command('mkdir', '-p', kernel_headers, check: true)
    foreach folder : ['linux', 'asm-generic', host_machine.cpu_family() + '-linux-gnu/asm']
      if not fs.is_dir('/usr/include' / folder)
        error('ebbmalloc needs the kernel\'s headers: linux-headers, or linux-libc-dev')
      endif
      run_command('ln', '-sf', '/usr/include' / folder, kernel_headers, check: true)
    endforeach
    add_project_arguments('-idirafter' + kernel_headers, language: ['c', 'cpp'])
  endif
endif

# clang links a sanitizer's runtime into programs only, which leaves its symbols undefined here.
if sanitizers != ['none'] and cc.get_id() == 'clang'
  add_project_link_arguments('-Wl,-z,undefs', language: ['c', 'cpp'])
endif

subdir('lib')
subdir('packaging')

if not meson.is_subproject()
  subdir('docs/man')
  if override
    subdir('commands/ebb-run')
    subdir('commands/ebb-compare')
  endif
  # Where liburcu had to be built, the system's libraries are for another C library.
  ebb_ctl = []
  builds_ctl = get_option('ctl').disable_auto_if(builds_urcu or meson.is_cross_build()).allowed()
  if builds_ctl
    subdir('commands/ebb-ctl')
  endif
  cmocka_dep = dependency('cmocka', required: get_option('tests'))
  if cmocka_dep.found()
    subdir('tests')
  endif
  if not get_option('benchmarks').disabled() and not sanitized
    subdir('benchmarks')
  endif
endif
